from libc.stdint cimport int64_t, uint64_t

from ...protocol.cursor cimport Cursor
from .sinks cimport Flow, Sink


cdef struct Entry:  # the fields of dnstap's Message that counting needs
    uint64_t kind
    uint64_t protocol
    uint64_t seconds
    uint64_t nanoseconds
    Cursor server
    Cursor address
    Cursor query
    Cursor response


cdef class Dnstap:
    cdef Sink sink
    cdef object outcomes
    cdef object losses
    cdef set logs_queries  # servers with a query that was counted
    cdef set logged_kinds  # (server, kind) of every query, even one that names no client
    cdef object answered_kinds
    cdef dict stand_ins
    cdef int64_t seconds

    cdef double read(self, Cursor* frame) except -1
    cdef str judge(self, Entry* entry)
    cdef count(self, const Flow* flow, int evidence)
    cdef tuple take(self)
