from .challenges cimport ChallengeChain, Challenges
from ...protocol.wire cimport Message


cdef class Keys:
    cdef object rule, prefixes, cookies, old_cookies
    cdef bytes secret
    cdef Challenges challenges, old_challenges
    cdef double old_until

    cdef bint accepts_cookie(self, bytes cookie, bytes address, now) except -1
    cdef ChallengeChain read_chain(self, Message query, double now)
