"""Server cookies (RFC 7873), made as RFC 9018 says, so that other servers with the secret accept them."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint32_t

from ...protocol.cursor cimport Cursor, cursor, take, u32
from ...protocol.siphash cimport Key, siphash, to_key

from hmac import compare_digest

cdef enum:
    LIFETIME = 3600
    SKEW = 300


@cython.final
cdef class Cookies:
    cdef Key key

    def __init__(self, bytes secret):
        self.key = to_key(secret)

    cdef bytes sealed(self, bytes start, bytes address):
        cdef bytes covered = start + address
        return start + siphash(self.key, covered, len(covered)).to_bytes(8, "little")

    def option(self, bytes cookie not None, bytes address not None, double now):
        """The whole EDNS option for a reply: the client's cookie, and a fresh one of ours."""
        return b"\0\x0a\0\x18" + self.sealed(cookie[:8] + b"\1\0\0\0" + (<uint32_t><int64_t>now).to_bytes(4), address)

    def is_valid(self, bytes cookie not None, bytes address not None, double now):
        if len(cookie) != 24 or cookie[8] != 1:
            return False
        cdef Cursor c = cursor(cookie, 24)
        take(&c, 12)
        cdef int32_t age = <int32_t>(<uint32_t><int64_t>now - u32(&c))
        return -SKEW <= age <= LIFETIME and compare_digest(cookie, self.sealed(cookie[:16], address))
