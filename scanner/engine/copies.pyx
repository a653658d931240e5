"""Counts the copies of each reply, so that a device that repeats without end cannot fill the disk."""

cimport cython
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport int64_t, uint32_t, uint64_t

MOST_STORED = STORED_COPIES

cdef enum:
    SLOT_BITS = 20


@cython.final
cdef class Copies:
    """A reply is forgotten when another takes its slot, unless it has come more than STORED_COPIES times by then."""

    def __cinit__(self):
        self.recent, self.endless = <Seen*>PyMem_Calloc(1 << SLOT_BITS, sizeof(Seen)), {}
        if not self.recent:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self.recent)

    cpdef int64_t count(self, uint32_t target, int attempt, int outcome) except -1:
        """How many have come, with this one."""
        cdef uint64_t reply = <uint64_t>target << 16 | (attempt & 0xFF) << 8 | outcome
        cdef Seen* seen = self.recent + (reply * 0x9E3779B97F4A7C15ULL >> 64 - SLOT_BITS)
        if seen.reply != reply:
            seen[0] = Seen(reply, self.endless.get(reply, 0) if self.endless else 0)
        seen.copies += 1
        if seen.copies == STORED_COPIES:
            self.endless[reply] = STORED_COPIES
        return seen.copies
