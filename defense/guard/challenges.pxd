from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ...protocol.rule cimport LONGEST, Rule
from ...protocol.siphash cimport Key
from ...protocol.wire cimport Message


cdef enum:
    STEP_SIZE = 20  # what one challenge adds to a name


cdef class Chain:
    cdef uint32_t[LONGEST] chain
    cdef readonly int count
    cdef int strip, paid
    cdef double age
    cdef readonly uint64_t root  # the MAC of its first challenge


cdef class Challenges:
    cdef bytes secret
    cdef Rule rule
    cdef Key mark_key
    cdef int prefix4, prefix6
    cdef int64_t[4] epochs
    cdef Key[4] keys

    cdef Key derived(self, bytes purpose) except *
    cdef uint64_t mac(self, const uint8_t* label, bytes name, int rest, int64_t tick) except? 0
    cdef uint32_t mark(self, bytes address) except? 0
    cdef Chain read(self, Message query, double now)
    cdef int judge(self, Chain chain, bytes address, double now, int query, int answer, double draw) except -1
    cdef bytes issue(self, Message query, Chain chain, bytes address, double now, int answer, bint count_both)
