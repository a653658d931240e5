from libc.stdint cimport int64_t, uint32_t

from .probe cimport Prefix, ProbeKey
from .wire cimport Message


cdef enum:
    NO_TARGET = -1


cdef struct Ruling:
    int outcome
    int64_t target
    int attempt
    bint reached_server  # it holds something that only the probe server can have said


cdef class ReplyRule:
    cdef ProbeKey key
    cdef bytes zone
    cdef Prefix prefix

    cdef Ruling judge(self, Message reply, uint32_t source) except *
