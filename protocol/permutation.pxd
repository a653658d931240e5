from libc.stdint cimport int64_t, uint32_t, uint64_t


cdef enum:
    ROUNDS = 6


cdef class Places:
    cdef uint32_t[ROUNDS] keys

    cdef uint32_t place(self, uint32_t address) noexcept nogil
    cdef uint32_t address(self, uint32_t place) noexcept nogil


cdef class Permutation:
    cdef Places places
    cdef readonly uint64_t size
    cdef uint64_t total
    cdef uint64_t offset
    cdef uint64_t stride
    cdef int low_bits
    cdef int high_bits
    cdef uint32_t[ROUNDS] keys
    cdef const uint32_t[::1] firsts
    cdef const uint32_t[::1] lasts
    cdef const uint32_t[::1] before
    cdef object holes

    cdef uint64_t shuffled(self, uint64_t index) noexcept nogil
    cdef uint64_t unshuffled(self, uint64_t index) noexcept nogil
    cdef uint32_t address(self, uint64_t position) noexcept nogil
    cdef int64_t position(self, uint64_t number) noexcept nogil


cdef inline Py_ssize_t last_at_most(const uint32_t* values, Py_ssize_t size, uint32_t value) noexcept nogil:
    """The index of the last of the sorted `values` that is not above `value`, or -1."""
    cdef Py_ssize_t base = 0, half
    if not size or values[0] > value:
        return -1
    while size > 1:
        half = size // 2
        base += half * (values[base + half] <= value)
        size -= half
    return base
