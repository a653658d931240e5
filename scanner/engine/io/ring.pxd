from libc.stdint cimport uint8_t

from ....transport.linux cimport iovec


cdef class Ring:
    cdef int fd
    cdef unsigned int head  # the slot that the kernel sends next
    cdef uint8_t[::1] slots

    cdef int send(self, const iovec* frames, int count) noexcept nogil
