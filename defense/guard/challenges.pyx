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
from ...protocol.cursor cimport Cursor, cursor, put16, u8, u16
from ...protocol.rule cimport LONGEST, MARK_DIGITS, Rule, mark_of
from ...protocol.siphash cimport Key, siphash, to_key
from ...protocol.wire cimport MAX_NAME, POINTER_SIZE, RECORD_HEAD, Message, alias

from hashlib import blake2b

from ...protocol.wire import NOERROR

cdef enum:  # the label
    OPENING = 0x302D  # "0-"
    DIGIT_BITS = 5
    PAID_BITS = 13
    STAMP_BITS = 7
    STATE_DIGITS = 4  # which hold those two
    MAC_DIGITS = 8
    MARK_AT = 2
    STATE_AT = MARK_AT + MARK_DIGITS
    MAC_AT = STATE_AT + STATE_DIGITS
    LABEL_SIZE = MAC_AT + MAC_DIGITS
    RECORD_SIZE = RECORD_HEAD + 1 + LABEL_SIZE + POINTER_SIZE  # of the CNAME that holds one
    MOST_LABELS = 12  # of that size, in the longest name
    MOST_PAID = (1 << PAID_BITS) - 1
    STAMP_MASK = (1 << STAMP_BITS) - 1

cdef enum:  # its time
    TICKS = 10  # in a second
    KEY_TICKS = 3 * TICKS
    OLD_KEYS = 2
    SKEW_TICKS = 1 * TICKS  # by which another replica's clock may lead
    # A cached challenge would outlive its key, and stand in the way of queries for other types.
    CHALLENGE_TTL = 0


cdef struct Label:
    uint32_t mark
    int paid
    int stamp  # the last bits of the tick when it was issued
    uint64_t mac


cdef inline bint _read_label(Cursor* c, Label* label) noexcept:
    """Whether the next label has a challenge's shape. If so, `label` holds its fields."""
    if u8(c) != LABEL_SIZE or u16(c) != OPENING:
        return False
    cdef uint32_t mark = digits(c, MARK_DIGITS)
    cdef uint32_t state = digits(c, STATE_DIGITS)
    cdef uint64_t mac = digits(c, MAC_DIGITS)
    if c.failed:
        return False
    label[0] = Label(mark=mark, paid=state >> STAMP_BITS, stamp=state & STAMP_MASK, mac=mac)
    return True


cdef inline void _write_up_to_mac(uint8_t* text, uint32_t mark, int paid, int64_t tick) noexcept:
    put16(text, OPENING)
    put_digits(text + MARK_AT, mark, MARK_DIGITS)
    put_digits(text + STATE_AT, (paid << STAMP_BITS) | (tick & STAMP_MASK), STATE_DIGITS)


cdef inline int64_t _ticks_since(int stamp, int64_t tick) noexcept:
    """A stamp's age, which wraps round as the stamp does. It is negative for one from a clock that leads."""
    return ((tick - stamp + SKEW_TICKS) & STAMP_MASK) - SKEW_TICKS


cdef inline int64_t _epoch(int64_t tick) noexcept:
    """The number of the key in use at that time."""
    return tick // KEY_TICKS


@cython.final
@cython.no_gc
@cython.freelist(64)
cdef class ChallengeChain:
    """The challenges in a name. Expired or forged ones count for nothing, but are still stripped."""

    @property
    def marks(self):
        return [self.requesters[i] for i in range(self.count)]


@cython.final
cdef class Challenges:
    """Issues challenges and reads them back, with keys derived from one secret."""

    def __init__(self, bytes secret not None, Rule rule not None, int prefix4=32, int prefix6=128):
        if not 1 <= rule.max_chain <= LONGEST:
            raise ValueError("a chain has from 1 to 7 challenges")
        self.secret, self.rule, self.prefix4, self.prefix6 = secret, rule, prefix4, prefix6
        self.mark_key = self.derived(b"marks")
        for slot in range(KEY_SLOTS):
            self.epochs[slot] = -1

    cdef Key derived(self, bytes purpose) except *:
        return to_key(blake2b(purpose, key=self.secret, digest_size=16).digest())

    cdef Key key_at(self, int64_t tick) except *:
        cdef int64_t epoch = _epoch(tick)
        cdef int slot = epoch & (KEY_SLOTS - 1)
        if self.epochs[slot] != epoch:
            self.keys[slot], self.epochs[slot] = self.derived(b"epoch %d" % epoch), epoch
        return self.keys[slot]

    cdef uint64_t mac(self, const uint8_t* label, bytes name, int parent, int64_t tick) except? 0:
        """The MAC of a label's other fields, and of `name` from offset `parent` on."""
        cdef uint8_t[MAC_AT + MAX_NAME] covered
        cdef size_t parent_size = len(name) - parent
        memcpy(covered, label, MAC_AT)
        memcpy(covered + MAC_AT, PyBytes_AS_STRING(name) + parent, parent_size)
        return siphash(self.key_at(tick), covered, MAC_AT + parent_size) % (1ULL << DIGIT_BITS * MAC_DIGITS)

    cdef uint32_t mark(self, bytes address) except? 0:
        """The keyed mark that stands for a requester, or for its prefix where pools are implicit."""
        if address is None or len(address) not in (4, 16):
            raise ValueError("an address has 4 or 16 bytes")
        return mark_of(self.mark_key, address, len(address), self.prefix4 if len(address) == 4 else self.prefix6)

    cdef ChallengeChain read(self, Message query, double now):
        """The chain in the query's name. It is empty unless its latest challenge is genuine and unexpired."""
        cdef ChallengeChain chain = ChallengeChain.__new__(ChallengeChain)
        cdef Cursor c = cursor(query.name, len(query.name))
        cdef Label[MOST_LABELS] labels  # the latest first
        cdef int count = 0, i
        while count < MOST_LABELS and _read_label(&c, &labels[count]):
            count += 1
        chain.reader, chain.strip = self, count * STEP_SIZE
        if not count:
            return chain
        cdef Label latest = labels[0], first = labels[count - 1]
        chain.root = first.mac
        cdef int64_t tick = <int64_t>(now * TICKS)
        cdef int64_t issued = tick - _ticks_since(latest.stamp, tick)
        if count > LONGEST or _epoch(tick) - _epoch(issued) > OLD_KEYS:
            return chain
        if latest.mac != self.mac(label=c.data + 1, name=query.name, parent=STEP_SIZE, tick=issued):
            return chain
        chain.count, chain.paid = count, latest.paid
        # Link by link, since a stamp wraps round sooner than a whole chain may last.
        cdef int64_t age = tick - issued
        for i in range(1, count):
            age += _ticks_since(labels[i].stamp, labels[i - 1].stamp)
        chain.age = <double>age / TICKS
        for i in range(count):
            chain.requesters[i] = labels[count - 1 - i].mark
        return chain

    cdef int judge(
        self, ChallengeChain chain, bytes address, double now, int query_size, int answer_size, double draw
    ) except -1:
        """The challenge rule's verdict on this requester, who has now paid for one more query."""
        cdef uint32_t mark = self.mark(address)
        cdef int paid = chain.paid + query_size
        return self.rule.judge(chain.requesters, chain.count, mark, now, paid, query_size, answer_size, draw)

    cdef bytes issue(self, Message query, ChallengeChain chain, bytes address, double now, int answer_size, bint count_both):
        """The CNAME record of the next challenge, or None if the name has no room for it."""
        cdef int parent = 0 if chain.count else chain.strip  # expired or forged labels are left behind
        if not 0 < len(query.name) - parent <= MAX_NAME - STEP_SIZE:
            return None
        cdef double paid = self.rule.carried(chain.paid + len(query.wire), len(query.wire), answer_size)
        if count_both:
            paid += len(query.reply(NOERROR)) + RECORD_SIZE
        cdef int64_t tick = <int64_t>(now * TICKS)
        cdef uint8_t[LABEL_SIZE] label
        _write_up_to_mac(label, self.mark(address), <int>min(paid, <double>MOST_PAID), tick)
        cdef uint64_t mac = self.mac(label, query.name, parent, tick)
        put_digits(label + MAC_AT, mac, MAC_DIGITS)
        if not chain.count:
            chain.root = mac
        return alias(label[:LABEL_SIZE], parent, CHALLENGE_TTL)
