from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ...protocol.rule cimport LONGEST, Rule
from ...protocol.siphash cimport Key
from ...protocol.wire cimport Message


cdef enum:
    STEP_SIZE = 20  # what one challenge adds to a name
    KEY_SLOTS = 4  # a power of two: the present key, the two before it, and a leading replica's


cdef class Challenges


cdef class ChallengeChain:
    cdef Challenges reader  # whose secret its marks and its next challenge belong to
    cdef uint32_t[LONGEST] requesters  # their marks, the first one first
    cdef readonly int count  # of valid challenges
    cdef int strip  # bytes of challenge labels, valid or not, at the front of the name
    cdef int paid  # bytes, by its earlier queries
    cdef double age  # seconds since its first challenge
    cdef readonly uint64_t root  # the MAC of its first challenge


cdef class Challenges:
    cdef bytes secret
    cdef Rule rule
    cdef Key mark_key
    cdef int prefix4, prefix6
    cdef int64_t[KEY_SLOTS] epochs
    cdef Key[KEY_SLOTS] keys

    cdef Key derived(self, bytes purpose) except *
    cdef Key key_at(self, int64_t tick) except *
    cdef uint64_t mac(self, const uint8_t* label, bytes name, int parent, int64_t tick) except? 0
    cdef uint32_t mark(self, bytes address) except? 0
    cdef ChallengeChain read(self, Message query, double now)
    cdef int judge(self, ChallengeChain chain, bytes address, double now, int query_size, int answer_size, double draw) except -1
    cdef bytes issue(self, Message query, ChallengeChain chain, bytes address, double now, int answer_size, bint count_both)
