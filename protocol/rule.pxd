from libc.stdint cimport uint8_t, uint32_t

from .siphash cimport Key, siphash


cpdef enum Verdict:
    CHALLENGE = 0
    REPEATED = 1  # the requester, or its prefix, was challenged earlier in this chain
    POOLED = 2  # it is known to share a pool with the chain's first address
    NULLIFIED = 3
    LUCKY = 4
    EXHAUSTED = 5  # the chain may grow no longer


cdef enum:
    MARK_DIGITS = 5
    LONGEST = 7  # marks that fit one label


cdef class Rule:
    cdef readonly int max_chain
    cdef readonly double threshold
    cdef readonly str probabilistic
    cdef readonly object pools

    cdef int judge(
        self, const uint32_t* marks, int count, uint32_t mark, double now, double paid=*, double query=*,
        double answer=*, double draw=*,
    ) except -1
    cpdef double chance(self, double paid, double query, double answer) noexcept
    cpdef double carried(self, double paid, double query, double answer) noexcept


cdef inline uint32_t mark_of(Key key, const uint8_t* address, size_t size, int prefix) noexcept nogil:
    """Stands for an address's prefix inside a name. Keyed, so that nobody can aim for a collision."""
    cdef uint8_t[16] masked
    cdef int i
    for i in range(<int>size):
        masked[i] = address[i] & 0xFF00 >> max(0, min(8, prefix - 8 * i))
    return siphash(key, masked, size) & (1 << 5 * MARK_DIGITS) - 1
