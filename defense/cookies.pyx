"""Server cookies (RFC 7873), made as RFC 9018 says, so that other servers with the secret accept them."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint32_t

from ..protocol.cursor cimport Cursor, cursor, take, u32
from ..protocol.layout cimport MASK_OPCODE
from ..protocol.siphash cimport Key, siphash, to_key
from ..protocol.wire cimport Message

from hmac import compare_digest

from ..protocol.wire import BADCOOKIE, NOERROR

cdef enum:
    LIFETIME = 3600
    SKEW = 300
    VERSION = 1

cdef enum:  # after the client's cookie come the version, three reserved bytes, the time and the hash
    VERSION_AT = 8
    TIME_AT = 12
    HASH_AT = 16
    COOKIE_SIZE = 24

cdef enum:  # the sizes that another server's cookie may have, with the client's
    SHORTEST = 16
    LONGEST = 40

COOKIE_SECONDS = LIFETIME

cdef bytes OPTION_HEAD = b"\0\x0a\0\x18"  # COOKIE, and its size
cdef bytes VERSION_AND_RESERVED = b"\1\0\0\0"


def asks_only_for_cookie(Message query not None):
    """Whether a query has no question and a well-formed cookie, which asks for a server cookie (section 5.4)."""
    if query.m.questions or query.m.flags & MASK_OPCODE or query.m.edns_version or not query.m.well_formed:
        return False
    return query.m.cookie.size == VERSION_AT or SHORTEST <= query.m.cookie.size <= LONGEST


def cookie_only_rcode(bytes cookie not None, bint is_valid):
    """The response code for such a query. Only a server cookie that is there and is wrong is an error."""
    return NOERROR if is_valid or len(cookie) == VERSION_AT else BADCOOKIE


@cython.final
cdef class Cookies:
    """Makes and checks server cookies with one secret."""

    cdef Key key

    def __init__(self, bytes secret):
        self.key = to_key(secret)

    cdef bytes sealed(self, bytes start, bytes address):
        cdef bytes covered = start + address
        return start + siphash(self.key, covered, len(covered)).to_bytes(8, "little")

    def option(self, bytes cookie not None, bytes address not None, double now):
        """The whole EDNS option for a reply: the client's cookie, and a fresh one of ours."""
        stamp = (<uint32_t><int64_t>now).to_bytes(4)
        return OPTION_HEAD + self.sealed(cookie[:VERSION_AT] + VERSION_AND_RESERVED + stamp, address)

    def is_valid(self, bytes cookie not None, bytes address not None, double now):
        if len(cookie) != COOKIE_SIZE or cookie[VERSION_AT] != VERSION:
            return False
        cdef Cursor c = cursor(cookie, COOKIE_SIZE)
        take(&c, TIME_AT)
        cdef int32_t age = <int32_t>(<uint32_t><int64_t>now - u32(&c))
        return -SKEW <= age <= LIFETIME and compare_digest(cookie, self.sealed(cookie[:HASH_AT], address))
