from libc.stdint cimport int64_t, uint32_t, uint64_t


cdef enum:
    STORED_COPIES = 16


cdef struct Seen:
    uint64_t reply
    uint64_t copies


cdef class Copies:
    cdef Seen* recent
    cdef dict endless

    cpdef int64_t count(self, uint32_t target, int attempt, int outcome) except -1
