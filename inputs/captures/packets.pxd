from libc.stdint cimport int64_t, uint64_t

from ...protocol.cursor cimport Cursor
from ...protocol.layout cimport Layout
from .layers cimport OUTCOMES
from .sinks cimport Flow, Sink
from .streams cimport Streams


cdef class Packets:
    cdef Sink sink
    cdef Streams streams
    cdef object fragments
    cdef object losses
    cdef int port
    cdef int depth
    cdef size_t missing  # bytes of the innermost IP packet that the snap length cut off
    cdef Flow flow
    cdef Layout blank  # copying it is several times quicker than the code that compilers make of memset
    cdef uint64_t[OUTCOMES] outcomes

    cdef int read(self, Cursor* frame, int link_type, int64_t seconds) except -1
    cdef inline int descend(self, Cursor* c, int layer) except -1
    cdef int unwrap(self, Cursor* c, int layer) except -1
    cdef int aggregate(self, Cursor* c) except -1
    cdef inline void confine(self, Cursor* c, size_t size) noexcept
    cdef int ipv4(self, Cursor* c) except -1
    cdef int ipv6(self, Cursor* c) except -1
    cdef int fragment(self, Cursor* c, int protocol, unsigned int ident, int offset, bint is_last) except -1
    cdef inline int transport(self, Cursor* c, int protocol) except -1
    cdef int extension(self, Cursor* c, int protocol) except -1
    cdef inline int udp(self, Cursor* c) except -1
    cdef int tunnel(self, Cursor* c) except -1
    cdef int tcp(self, Cursor* c) except -1
