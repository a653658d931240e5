"""The guard's secret, and the one before it, which holds for as long as anything made with it can."""

cimport cython

from .challenges cimport ChallengeChain, Challenges
from ...protocol.wire cimport Message

from ..cookies import COOKIE_SECONDS, Cookies


@cython.final
cdef class Keys:
    def __init__(self, bytes secret not None, rule, prefixes):
        self.rule, self.prefixes, self.secret = rule, prefixes, None
        self.change(secret, 0)

    def change(self, bytes secret not None, double now):
        """Returns whether it is another secret."""
        if secret == self.secret:
            return False
        self.old_challenges, self.old_cookies = self.challenges, self.cookies
        self.old_until = now + COOKIE_SECONDS if self.secret else 0
        self.secret, self.cookies = secret, Cookies(secret)
        self.challenges = Challenges(secret, self.rule, *self.prefixes)
        return True

    cdef bint accepts_cookie(self, bytes cookie, bytes address, now) except -1:
        if self.cookies.is_valid(cookie, address, now):
            return True
        return now < self.old_until and self.old_cookies.is_valid(cookie, address, now)

    cdef ChallengeChain read_chain(self, Message query, double now):
        """A chain that began under the old secret goes on under it."""
        cdef ChallengeChain chain = self.challenges.read(query, now), old
        if chain.strip and not chain.count and now < self.old_until:
            old = self.old_challenges.read(query, now)
            return old if old.count else chain
        return chain
