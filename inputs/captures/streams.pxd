from libc.stdint cimport uint32_t

from .sinks cimport Flow, Sink


cdef class Stream:
    cdef Flow flow
    cdef uint32_t first
    cdef uint32_t next
    cdef bint framed  # `partial` starts where a message starts
    cdef bytes partial
    cdef Py_ssize_t counted  # bytes yet to come of a query that was counted when it was cut
    cdef dict early


cdef class Streams:
    cdef Sink sink
    cdef object losses
    cdef dict recent
    cdef dict older
    cdef Py_ssize_t held

    cdef bint add(self, const Flow* flow, uint32_t sequence, bint syn, bytes data, Py_ssize_t size) except -1
    cdef finish(self)
    cdef Stream find(self, const Flow* flow, uint32_t sequence, bint syn)
    cdef age(self)
    cdef catch_up(self, Stream stream, bint across_gaps)
    cdef extend(self, Stream stream, bytes data, Py_ssize_t size, Py_ssize_t seen)
    cdef append(self, Stream stream, bytes data)
    cdef cut(self, Stream stream, Py_ssize_t missing)
    cdef close(self, Stream stream)
