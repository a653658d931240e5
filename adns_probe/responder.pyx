"""The probe server's answers, and the row that each query leaves."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ..protocol.base32 cimport put_digits
from ..protocol.chain cimport MAC_DIGITS, MARK_DIGITS, MARK_MASK, TIME_DIGITS, Chain, read_chain
from ..protocol.cursor cimport Cursor, confined, cursor, left, put32, u8, u16
from ..protocol.layout cimport FLAG_AA, FLAG_TC, TYPE_A
from ..protocol.probe cimport PROBE_DIGITS, Prefix, final_answer, to_prefix
from ..protocol.rule cimport CHALLENGE, EXHAUSTED, LONGEST, Rule, mark_of
from ..protocol.siphash cimport Key, siphash, to_key
from ..protocol.wire cimport Message, alias, record

from ..db import bulk
from ..protocol.addresses import unpack
from ..protocol.outcomes import ANSWER_TTL, CHAIN_SECONDS, Arrival
from ..protocol.wire import NXDOMAIN, REFUSED, SILENCE
from .profile_answers import ProfileAnswers

COLUMNS = (
    "time", "source", "port", "tcp", "qname", "qtype", "size", "edns_size", "dnssec_ok", "cookie",
    "client_subnet", "mixed_case", "outcome", "target", "tag", "step", "asked", "issued",
)

cdef enum:
    MAX_GROWTH = 100  # of a UDP response over its query, so that the server is no amplifier
    ABSENT = -1
    TYPE_IXFR = 251
    TYPE_AXFR = 252

cdef object NO_VALUE = bulk.NULL
cdef int CHAIN_TTL = ANSWER_TTL
cdef int CHALLENGED = Arrival.CHALLENGED, ACCEPTED = Arrival.ACCEPTED, RAN_OUT = Arrival.EXHAUSTED
cdef int FORGED = Arrival.FORGED, EXPIRED = Arrival.EXPIRED, OTHER_TYPE = Arrival.OTHER_TYPE
cdef int ZONE_DATA = Arrival.ZONE_DATA, NO_SUCH_NAME = Arrival.NO_SUCH_NAME, OUTSIDE = Arrival.REFUSED
cdef int MALFORMED = Arrival.MALFORMED, IGNORED = Arrival.IGNORED


cdef struct Step:
    int outcome
    int64_t target
    int64_t tag
    int count
    int64_t asked
    int64_t issued


cdef inline object stored(int64_t number):
    return NO_VALUE if number == ABSENT else <object>number


cdef object subnet_text(Message query):
    """The client subnet option (RFC 7871 section 6) as a prefix."""
    if not query.m.subnet.at:
        return NO_VALUE
    cdef Cursor c = cursor(<const uint8_t*>PyBytes_AS_STRING(query.wire) + query.m.subnet.at, query.m.subnet.size)
    cdef int family = u16(&c), prefix = u8(&c), size = 4 if family == 1 else 16
    u8(&c)
    if c.failed or family not in (1, 2) or left(&c) > <size_t>size or prefix > 8 * size:
        return "malformed"
    return f"{unpack((<bytes>c.data[c.at:c.end]).ljust(size, bytes(1)))}/{prefix}"


cdef bint has_mixed_case(str name) noexcept:
    cdef bint lower = False, upper = False
    cdef Py_UCS4 c
    for c in name:
        lower |= "a" <= c <= "z"
        upper |= "A" <= c <= "Z"
    return lower and upper


cdef bytes of_profile(Message query, answered, int limit, Step* step):
    reply, step.outcome, step.target, step.tag, step.count, step.asked = answered
    return reply if len(reply) <= limit else query.reply(0, FLAG_AA | FLAG_TC)


@cython.final
cdef class Responder:
    cdef Key key
    cdef int lifetime
    cdef Rule rule
    cdef Prefix answer_prefix
    cdef bytes apex
    cdef dict contents
    cdef object profile
    cdef list soa_at
    cdef list values
    cdef uint64_t[16] counts  # by outcome
    cdef bytes last_address
    cdef str last_source

    def __init__(self, zone, bytes secret, int max_chain, int lifetime=CHAIN_SECONDS):
        """A challenge holds for `lifetime` seconds either side of its chain's start."""
        if not 1 <= max_chain <= LONGEST:
            raise ValueError("a label holds from 1 to 7 marks")
        self.key, self.lifetime = to_key(secret), lifetime
        self.rule = Rule(max_chain)
        self.answer_prefix = to_prefix(zone.answer_prefix)
        self.apex = zone.wire
        self.contents = zone.contents()
        self.profile = ProfileAnswers(zone)
        self.soa_at = [zone.soa(offset) for offset in range(255)]
        self.values = []

    def take(self):
        """The rows since the last call, as one flat list in the order of COLUMNS."""
        values, self.values = self.values, []
        return values

    def outcomes(self):
        """How many messages have had each outcome."""
        return {outcome.name.lower(): self.counts[outcome] for outcome in Arrival}

    def answer(self, bytes wire, bytes address not None, port, bint tcp, now):
        if len(address) not in (4, 16):
            raise ValueError("an address has 4 or 16 bytes")
        cdef Message query = Message.__new__(Message, wire)
        cdef Step step = Step(outcome=0, target=ABSENT, tag=ABSENT, count=ABSENT, asked=ABSENT, issued=ABSENT)
        cdef int limit = 65535 if tcp else min(query.udp_limit(), len(wire) + MAX_GROWTH)
        reply = self.respond(query, address, tcp, now, limit, &step)
        self.counts[step.outcome] += 1
        cdef str name = query.name_text()
        if address != self.last_address:
            self.last_address, self.last_source = address, unpack(address)
        self.values.extend((
            now, self.last_source, port, <int>tcp, name or NO_VALUE, query.m.qtype if query.m.name.at else NO_VALUE,
            len(wire), query.m.edns_size if query.m.opt.at else NO_VALUE, <int>query.m.dnssec_ok,
            <int>(query.m.cookie.at != 0), subnet_text(query), <int>has_mixed_case(name), step.outcome,
            stored(step.target), stored(step.tag), stored(step.count), stored(step.asked), stored(step.issued),
        ))
        return reply

    cdef bytes respond(self, Message query, bytes address, bint tcp, double now, int limit, Step* step):
        cdef int rcode = query.screen()
        if rcode:
            step.outcome = IGNORED if rcode == SILENCE else MALFORMED
            return None if rcode == SILENCE else query.reply(rcode)
        cdef int apex = query.offset_of(self.apex)
        cdef bint is_ordinary = query.m.qclass == 1 and query.m.qtype not in (TYPE_IXFR, TYPE_AXFR)
        if apex < 0 and is_ordinary and (answered := self.profile.in_bogus_zone(query)):
            return of_profile(query, answered, limit, step)
        if apex < 0 or not is_ordinary:
            step.outcome = OUTSIDE
            return query.reply(REFUSED)
        kinds = self.contents.get(query.name)
        if kinds is not None:
            step.outcome = ZONE_DATA
            return self.fixed(query, kinds.get(query.m.qtype), apex, limit)
        cdef Cursor name = cursor(<const uint8_t*>PyBytes_AS_STRING(query.name), apex)
        cdef Cursor label = confined(&name, u8(&name))
        cdef Chain chain
        if left(&name) or not read_chain(label, &chain):
            if answered := self.profile.in_probe_zone(query, apex, len(address) == 16, tcp):
                return of_profile(query, answered, limit, step)
            step.outcome = NO_SUCH_NAME
            return self.negative(query, NXDOMAIN, apex, limit)
        return self.advance(query, &chain, address, <int64_t>now, apex, limit, step)

    cdef bytes fixed(self, Message query, list choices, int apex, int limit):
        if choices is None:
            return self.negative(query, 0, apex, limit)
        for records, answers, additionals in choices:
            reply = query.reply(0, FLAG_AA, records, answers, 0, additionals)
            if len(reply) <= limit:
                return reply
        return query.reply(0, FLAG_AA | FLAG_TC)

    cdef bytes negative(self, Message query, int rcode, int apex, int limit):
        reply = query.reply(rcode, FLAG_AA, self.soa_at[apex], 0, 1)
        return reply if len(reply) <= limit else query.reply(rcode, FLAG_AA | FLAG_TC)

    cdef bytes advance(self, Message query, Chain* chain, bytes address, int64_t now, int apex, int limit, Step* step):
        cdef uint8_t[63] label
        cdef uint8_t[4] final
        cdef int size = apex - 1 - MAC_DIGITS if chain.count else PROBE_DIGITS
        cdef int64_t age
        memcpy(label, PyBytes_AS_STRING(query.name) + 1, size)
        step.target, step.tag, step.count = chain.probe.target, chain.probe.tag, chain.count
        if chain.count:
            step.asked = chain.mac
            # The label holds the time's low 20 bits and the MAC covers them all, so an old name
            # cannot come round again. The age may be negative after the clock steps back.
            age = (now - chain.start + self.lifetime & (1 << 5 * TIME_DIGITS) - 1) - self.lifetime
            now -= age
            if chain.mac != self.mac(label, size, now):
                step.outcome = FORGED
            elif age > self.lifetime:
                step.outcome = EXPIRED
            if step.outcome:
                return self.negative(query, NXDOMAIN, apex, limit)
        if query.m.qtype != TYPE_A:
            step.outcome = OTHER_TYPE
            return self.negative(query, 0, apex, limit)
        cdef uint32_t mark = mark_of(self.key, address, len(address), 128) & MARK_MASK
        cdef int verdict = self.rule.judge(chain.marks, chain.count, mark, now)
        if verdict != CHALLENGE:
            step.outcome = RAN_OUT if verdict == EXHAUSTED else ACCEPTED
            put32(final, final_answer(chain.probe, self.answer_prefix))
            return query.reply(0, FLAG_AA, record(0, TYPE_A, CHAIN_TTL, final, 4), 1)
        if not chain.count:
            put_digits(label + size, now, TIME_DIGITS)
            size += TIME_DIGITS
        put_digits(label + size, mark, MARK_DIGITS)
        size += MARK_DIGITS
        step.outcome = CHALLENGED
        step.issued = self.mac(label, size, now)
        put_digits(label + size, step.issued, MAC_DIGITS)
        return query.reply(0, FLAG_AA, alias(label[:size + MAC_DIGITS], apex, CHAIN_TTL), 1)

    cdef uint64_t mac(self, const uint8_t* text, size_t size, int64_t start) noexcept:
        cdef uint8_t[4 + 63] covered
        put32(covered, <uint32_t>start)
        memcpy(covered + 4, text, size)
        return siphash(self.key, covered, 4 + size) & (1ULL << 5 * MAC_DIGITS) - 1
