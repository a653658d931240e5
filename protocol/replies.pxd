from libc.stdint cimport int64_t, uint32_t

from .probe cimport Prefix, ProbeKey
from .wire cimport Message


cdef enum:
    NO_TARGET = -1


# What a reply shows of the way that it was resolved. A value that it lacks is -1.
cdef struct Trace:
    int challenges
    int64_t challenge  # the last one's MAC
    int64_t upstream  # the first requester's mark
    int64_t ttl  # of the final answer


cdef struct Ruling:
    int outcome
    int64_t target
    int attempt
    bint reached_server  # it holds something that only the probe server can have said
    Trace trace


cdef class ReplyRule:
    cdef ProbeKey key
    cdef bytes zone
    cdef Prefix prefix

    cdef Ruling judge(self, Message reply, uint32_t source) except *
