"""The guard's challenges. Each is one more label on top of the name that was asked:

    "0-" | the requester's mark (5 characters) | bytes paid (13 bits), time (7 bits) | MAC (8)

So a challenge is as small at the end of a chain as at its start. The MAC covers everything to its
right, earlier challenges included. The time, in tenths of a second, says which key made it.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ...protocol.base32 cimport digits, put_digits
from ...protocol.cursor cimport Cursor, cursor, u8, u16
from ...protocol.rule cimport LONGEST, MARK_DIGITS, Rule, mark_of
from ...protocol.siphash cimport Key, siphash, to_key
from ...protocol.wire cimport Message, alias

from hashlib import blake2b

cdef enum:
    OPENING = 0x302D  # "0-"
    COVERED = 2 + MARK_DIGITS + 4
    MAC_DIGITS = 8
    LABEL = COVERED + MAC_DIGITS
    RECORD = 12 + LABEL + 3  # the CNAME that holds one
    MOST_LABELS = 12  # of that size, in a name of 255 bytes
    MOST_PAID = 8191
    TICKS = 10  # in a second
    KEY_TICKS = 3 * TICKS
    OLD_KEYS = 2
    SKEW_TICKS = 1 * TICKS  # by which another replica's clock may lead


@cython.final
@cython.freelist(64)
cdef class Chain:
    """What a name's challenge labels say. Expired or forged ones count for nothing, but are still stripped."""

    @property
    def marks(self):
        return [self.chain[i] for i in range(self.count)]


cdef inline int64_t _age(int64_t tick, int stamp) noexcept:
    return (tick - stamp + SKEW_TICKS & 127) - SKEW_TICKS


@cython.final
cdef class Challenges:
    def __init__(self, bytes secret not None, Rule rule not None, int prefix4=32, int prefix6=128):
        if not 1 <= rule.max_chain <= LONGEST:
            raise ValueError("a chain has from 1 to 7 challenges")
        self.secret, self.rule, self.prefix4, self.prefix6 = secret, rule, prefix4, prefix6
        self.mark_key = self.derived(b"marks")
        self.epochs = [-1, -1, -1, -1]

    cdef Key derived(self, bytes purpose) except *:
        return to_key(blake2b(purpose, key=self.secret, digest_size=16).digest())

    cdef uint64_t mac(self, const uint8_t* label, bytes name, int rest, int64_t tick) except? 0:
        cdef int64_t epoch = tick // KEY_TICKS
        cdef uint8_t[COVERED + 255] covered
        if self.epochs[epoch & 3] != epoch:
            self.keys[epoch & 3], self.epochs[epoch & 3] = self.derived(b"epoch %d" % epoch), epoch
        memcpy(covered, label, COVERED)
        memcpy(covered + COVERED, PyBytes_AS_STRING(name) + rest, len(name) - rest)
        return siphash(self.keys[epoch & 3], covered, COVERED + len(name) - rest) & (1ULL << 5 * MAC_DIGITS) - 1

    cdef uint32_t mark(self, bytes address) except? 0:
        if address is None or len(address) not in (4, 16):
            raise ValueError("an address has 4 or 16 bytes")
        return mark_of(self.mark_key, address, len(address), self.prefix4 if len(address) == 4 else self.prefix6)

    cdef Chain read(self, Message query, double now):
        cdef Chain chain = Chain.__new__(Chain)
        cdef Cursor c = cursor(query.name, len(query.name))
        cdef uint32_t[MOST_LABELS] marks
        cdef uint32_t state = 0, top_state = 0, mark, next_state
        cdef uint64_t mac, top_mac = 0
        cdef int count = 0, i
        while u8(&c) == LABEL and u16(&c) == OPENING:
            mark = digits(&c, MARK_DIGITS)
            next_state = digits(&c, 4)
            mac = digits(&c, MAC_DIGITS)
            if c.failed:
                break
            if not count:
                top_state, top_mac = next_state, mac
            marks[count], state, chain.root = mark, next_state, mac
            count += 1
        chain.strip = count * STEP_SIZE
        if not 1 <= count <= LONGEST:
            return chain
        cdef int64_t tick = <int64_t>(now * TICKS)
        cdef int64_t issued = tick - _age(tick, top_state & 127)
        if tick // KEY_TICKS - issued // KEY_TICKS > OLD_KEYS:
            return chain
        if top_mac == self.mac(c.data + 1, query.name, STEP_SIZE, issued):
            chain.count, chain.paid, chain.age = count, top_state >> 7, <double>_age(tick, state & 127) / TICKS
            for i in range(count):
                chain.chain[i] = marks[count - 1 - i]
        return chain

    cdef int judge(self, Chain chain, bytes address, double now, int query, int answer, double draw) except -1:
        cdef uint32_t mark = self.mark(address)
        return self.rule.judge(chain.chain, chain.count, mark, now, chain.paid + query, query, answer, draw)

    cdef bytes issue(self, Message query, Chain chain, bytes address, double now, int answer, bint count_both):
        """The CNAME record of the next challenge, or None if the name has no room for it."""
        cdef int rest = 0 if chain.count else chain.strip
        if not 0 < len(query.name) - rest <= 255 - STEP_SIZE:
            return None
        cdef double paid = self.rule.carried(chain.paid + len(query.wire), len(query.wire), answer)
        if count_both:
            paid += len(query.reply(0)) + RECORD
        cdef int64_t tick = <int64_t>(now * TICKS)
        cdef uint8_t[LABEL] label
        memcpy(label, b"0-", 2)
        put_digits(label + 2, self.mark(address), MARK_DIGITS)
        put_digits(label + 2 + MARK_DIGITS, <int>min(paid, <double>MOST_PAID) << 7 | tick & 127, 4)
        cdef uint64_t mac = self.mac(label, query.name, rest, tick)
        put_digits(label + COVERED, mac, MAC_DIGITS)
        if not chain.count:
            chain.root = mac
        # A cached challenge would outlive its key, and stand in the way of queries for other types.
        return alias(label[:LABEL], rest, 0)
