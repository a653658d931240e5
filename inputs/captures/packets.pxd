from libc.stdint cimport int64_t, uint64_t

from ...protocol.cursor cimport Cursor
from ...protocol.layout cimport Layout
from .sinks cimport Flow, Sink
from .streams cimport Streams


cdef enum Outcome:
    UDP_QUERY
    TCP_DATA
    FRAGMENT
    RESPONSE
    TCP_WITHOUT_DATA
    TCP_RETRANSMISSION
    OTHER_PORT
    ICMP
    OTHER_PROTOCOL
    NOT_IP
    UNKNOWN_LINK_TYPE
    BAD_HEADERS
    NOT_DNS
    OUTCOMES


cdef class Packets:
    cdef Sink sink
    cdef Streams streams
    cdef object fragments
    cdef object losses
    cdef int port
    cdef int depth
    cdef Flow flow
    cdef Layout blank  # copying it is several times quicker than the code that compilers make of memset
    cdef uint64_t[OUTCOMES] outcomes

    cdef int read(self, Cursor* frame, int link_type, int64_t seconds) except -1
    cdef int link(self, Cursor* c, int link_type) except -1
    cdef int network(self, Cursor* c, int ether_type) except -1
    cdef int ipv4(self, Cursor* c) except -1
    cdef int ipv6(self, Cursor* c) except -1
    cdef int fragment(self, Cursor* c, int protocol, unsigned int ident, int offset, bint is_last) except -1
    cdef int transport(self, Cursor* c, int protocol) except -1
    cdef int udp(self, Cursor* c) except -1
    cdef int tcp(self, Cursor* c) except -1
