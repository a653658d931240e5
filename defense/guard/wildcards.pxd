from ...protocol.wire cimport Message


cdef struct Shape:  # of a response, whatever the name that it is for
    int size
    int zone_size
    int flags
    int answers
    int authorities
    int additionals


cdef class Wildcard:
    cdef Shape shape
    cdef int answer_size  # as the client would get it, less the name
    cdef int siblings
    cdef int credit

    cdef bint answers(self, Message response) noexcept


cdef class Wildcards:
    cdef dict known
    cdef int capacity
    cdef double seconds, since

    cdef note(self, Message query, Message response, int answer_size, double now)
    cdef Wildcard over(self, Message query, double now)
    cdef renew(self, double now)
