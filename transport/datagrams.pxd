from libc.stdint cimport uint64_t

from .linux cimport iovec, mmsghdr, sockaddr_in6


cdef enum:
    BATCH = 64
    CONTROL_WORDS = 8


cdef struct Route:
    sockaddr_in6 remote  # large enough for either family
    unsigned int remote_size
    uint64_t[CONTROL_WORDS] control  # the local address, on a wildcard socket
    size_t control_size


cdef class Peer:
    cdef Route route
    cdef readonly bytes address
    cdef readonly int port


cdef class Datagrams:
    cdef readonly object socket
    cdef readonly long send_failures
    cdef int fd
    cdef bint joins
    cdef char* space
    cdef mmsghdr[BATCH] incoming
    cdef iovec[BATCH] incoming_data
    cdef Route[BATCH] routes
    cdef list outbox

    cpdef list receive(self)
    cpdef send(self, bytes wire, Peer peer)
    cpdef flush(self)
