"""The guard's decisions, without I/O: which queries reach the backend, and how much of its answer leaves."""

cimport cython
from libc.stdint cimport uint8_t, uint16_t

from .challenges cimport STEP_SIZE, Chain
from ...protocol.cursor cimport put16
from ...protocol.layout cimport FLAG_AA, FLAG_QR, FLAG_RD, FLAG_TC
from .keys cimport Keys
from .relay cimport forwarded, opens_with_own_name, relayed
from ...protocol.rule cimport EXHAUSTED, LUCKY, NULLIFIED, POOLED, REPEATED
from ...protocol.wire cimport CLASS_IN, FLAGS_AT, MAX_MESSAGE, Message

import random
import struct
from collections import defaultdict

from dns.flags import DO
from dns.rdatatype import AAAA, ANY, AXFR, CNAME, DNAME, DNSKEY, DS, IXFR, NS, NSEC, OPT, RRSIG, SOA, A

from ...base.expiring import Expiring
from ...protocol.known_pools import KnownPools
from ...protocol.names import name_to_wire, normal_name
from ...protocol.responses import alias_targets
from ...protocol.rule import Rule, Verdict
from ...protocol.wire import BADCOOKIE, EDNS_SIZE, NOERROR, REFUSED, SERVFAIL, SILENCE
from .enforcer import Proof, Ruling
from .replays import Replays

cdef enum:
    MAX_GROWTH = 40  # of an unpaid reply over its query: the largest challenge
    MAX_UDP_QUERY = 4096
    FEWEST_ALIASES = 8  # that a resolver follows in all
    ROOM_SECONDS = 5  # for which the backend's word on a name's room is believed
    OPTION_SIZE_OFFER = 65001  # from the range for local use

# Resolvers do not follow an alias when they ask for these, or take it as a fact about the zone.
cdef frozenset NEVER_ALIASED = frozenset((NS, CNAME, SOA, DNAME, DS, DNSKEY, RRSIG, NSEC, ANY))
cdef bytes ONE_QUESTION_AND_OPT = struct.pack("!5H", 0, 1, 0, 0, 1)
cdef bytes FOR_DNAME_WITH_DO = struct.pack("!2Hx2HIH", DNAME, CLASS_IN, OPT, EDNS_SIZE, DO, 0)
cdef frozenset TRANSFERS = frozenset((AXFR, IXFR)), ADDRESSES = frozenset((A, AAAA))
cdef object NOTHING = Proof.NOTHING, BY_TCP = Proof.TCP, BY_COOKIE = Proof.SERVER_COOKIE


cdef bytes size_offer(int size):
    """The EDNS option that tells a requester how many bytes to pay: its code, its length and the size."""
    cdef uint8_t[6] option
    put16(option, OPTION_SIZE_OFFER)
    put16(option + 2, sizeof(uint16_t))
    put16(option + 4, min(size, <int>MAX_MESSAGE))
    return option[:sizeof(option)]


cdef bytes with_id(Message message, int message_id):
    """The message under another ID, which is all that TSIG lets the guard change."""
    return message_id.to_bytes(2) + message.wire[FLAGS_AT:]


cdef inline bytes empty_reply(Message query, int rcode, int flags, bytes options):
    # Cython makes this a C call only if no argument is skipped.
    return query.reply(rcode, flags, records=b"", answers=0, authorities=0, additionals=0, options=options)


cdef bint shows_room(Message response) except -1:
    """Whether the response to a DNAME question is a plain denial.

    If it is not, the name owns a DNAME, is a zone's apex or a delegation, or is in a signed zone. There the names below
    are rewritten, are someone else's, or may be denied from a cache (RFC 8198).
    """
    if response.rcode != NOERROR or not (response.m.well_formed and response.name) or response.m.flags & FLAG_TC:
        return False
    return not (response.m.answers or response.m.has_rrsig or response.is_referral or opens_with_own_name(response))


@cython.final
@cython.no_gc
@cython.freelist(256)
cdef class Ticket:
    """A query that waits for the backend."""

    cpdef bytes question(self, int query_id):
        """The query as the backend gets it; or, while a response is held, the question whether the name has room."""
        if self.held is not None:
            return query_id.to_bytes(2) + ONE_QUESTION_AND_OPT + self.held.name + FOR_DNAME_WITH_DO
        if self.query.m.signed_message:
            return with_id(self.query, query_id)
        return forwarded(self.query, self.chain.strip, query_id)

    cpdef bint is_answered_by(self, Message response) except -1:
        if not response.m.flags & FLAG_QR:
            return False
        if not response.name:  # an error may leave the question out
            return response.rcode != NOERROR
        cdef int kind = self.query.m.qtype if self.held is None else DNAME
        return response.name == self.query.name[self.chain.strip:] and response.m.qtype == kind

    cdef bytes answer_from(self, Message response):
        """The backend's whole answer, under the name that the client asked for. None if the response holds none."""
        if response.m.flags & FLAG_TC or not response.name:
            return None
        return relayed(self.query, response, self.cookie)

    cdef bytes addresses_from(self, Message response):
        """A plain A or AAAA answer without its other sections. None for any other response."""
        # Most name servers' addresses are small this way. They must be: BIND skips a server whose name is an alias.
        cdef bint is_plain = not (response.m.has_rrsig or response.m.has_alias)
        if self.query.m.qtype in ADDRESSES and response.m.answers and is_plain:
            return relayed(self.query, response, self.cookie, answers_only=True)
        return None

    cdef bint is_small(self, bytes answer) except -1:
        return len(answer) <= len(self.query.wire) + MAX_GROWTH


@cython.final
cdef class Gate:
    """Decides what each query gets: `admit` before the backend is asked, and `release` after."""

    def __init__(self, options, bytes secret, enforcer=None):
        self.outcomes, self.restarts = defaultdict(int), defaultdict(int)
        self.draw = random.Random().random
        self.options, self.enforcer = options, enforcer
        self.zones = [name_to_wire("" if zone == "." else normal_name(zone)) for zone in options.zones]
        self.plain_names = {*self.zones, *(name_to_wire(normal_name(name)) for name in options.never_alias)}
        self.pools = KnownPools(options.capacity, options.pool_seconds) if options.pools == "explicit" else None
        rule = Rule(options.max_chain, options.threshold, options.probabilistic, self.pools)
        prefixes = (options.prefix4, options.prefix6) if options.pools == "implicit" else (32, 128)
        self.keys = Keys(secret, rule, prefixes)
        self.proven, self.room = Expiring(options.capacity), Expiring(options.capacity)
        self.spare_aliases = max(2, FEWEST_ALIASES - options.max_chain)
        self.replays = Replays(options.max_replays, options.capacity) if options.max_replays else None

    def never_alias(self, names):
        self.plain_names.update(names)

    def sizes(self):
        """The entries in each table that a flood could fill."""
        return {"pool_pairs": len(self.pools or ()), "proven": len(self.proven), "names": len(self.room)}

    cpdef admit(self, bytes wire, bytes address, bint tcp, now):
        """A ticket for the backend, a reply of the guard's own, or silence."""
        cdef Message query = Message.__new__(Message, wire)
        cdef int rcode = query.screen()
        if rcode == SILENCE:
            return self.counted("ignored", None)
        proof, offered, cookie = BY_TCP if tcp else NOTHING, b"", b""
        if not rcode and query.m.cookie.at:
            offered = query.cookie
            cookie = self.keys.cookies.option(offered, address, now)
            if not tcp:
                proof = BY_COOKIE if self.keys.accepts_cookie(offered, address, now) else Proof.CLIENT_COOKIE
        if self.enforcer and (ruling := self.enforcer.rule_on(address, proof, now, offered)) is not Ruling.PASS:
            if ruling is Ruling.DROP:
                return self.counted("dropped_by_dpar", None)
            return self.counted("cookie_bootstrap", empty_reply(query, BADCOOKIE, flags=0, options=cookie))
        if rcode:
            return self.counted("rejected", query.reply(rcode))
        cdef Ticket ticket = Ticket.__new__(Ticket)
        ticket.query, ticket.address, ticket.proof, ticket.cookie = query, address, proof, cookie
        ticket.chain = self.keys.read_chain(query, now)
        # The backend would take a transfer, or a question about its other zones, as the guard's own.
        if query.m.qtype in TRANSFERS or query.m.qclass != CLASS_IN or not self.is_guarded(query, ticket.chain.strip):
            return self.bare("refused", ticket, REFUSED)
        if query.m.signed_message and query.m.flags & FLAG_RD:  # which cannot be cleared under a signature
            return self.bare("refused", ticket, REFUSED)
        if not tcp and (query.m.signed_message or len(wire) > MAX_UDP_QUERY):
            return self.truncated(ticket)
        return ticket

    cdef bint is_guarded(self, Message query, int strip) except -1:
        """Whether the name, less its first `strip` bytes, lies in one of the guard's zones."""
        for zone in self.zones:
            if query.offset_of(zone) >= strip:
                return True
        return False

    cpdef bytes fail(self, Ticket ticket):
        """The reply for a query that the backend did not answer."""
        return self.bare("backend_failed", ticket, SERVFAIL) if ticket.held is None else self.truncated(ticket)

    cpdef release(self, Ticket ticket, Message response, now):
        """What a query gets, given the backend's response; or the ticket, if the backend must be asked once more.

        The comments are the rows of the table in docs/guard.md.
        """
        cdef Message query = ticket.query
        if ticket.held is not None:
            self.room.put(ticket.held.name, shows_room(response), now + ROOM_SECONDS)
            response, ticket.held = ticket.held, None
            return self.challenge_if_room(ticket, response, ticket.answer_size, now)
        if query.m.signed_message:
            return self.counted("tcp", with_id(response, query.m.id))
        if response.m.has_alias and response.m.answers > self.spare_aliases:
            self.note_aliases(response, now)
        cdef bytes answer = ticket.answer_from(response)
        if answer is None:
            return self.without_answer(ticket, response)
        if ticket.proof is not BY_TCP and len(answer) > query.udp_limit():
            return self.truncated(ticket)

        # TCP, or a valid server cookie
        if ticket.proof is BY_TCP:
            self.prove(ticket.address, now)
            return self.counted("tcp", answer)
        if ticket.proof is BY_COOKIE:
            return self.counted("cookie", answer)
        if not self.options.challenges:
            return self.counted("unchallenged", answer)

        # The answer is at most 40 bytes over the query; for A and AAAA, without its other sections
        if ticket.is_small(answer):
            return self.counted("small", answer)
        if self.options.remember and self.proven.get(ticket.address, now):
            return self.counted("remembered", answer)
        cdef bytes addresses = ticket.addresses_from(response)
        if addresses is not None and ticket.is_small(addresses):
            return self.counted("small", addresses)

        # The requester was challenged earlier in this chain, or is in the same pool, or has paid
        cdef int verdict = self.judge(ticket, len(answer), now)
        if verdict in (REPEATED, POOLED, NULLIFIED, LUCKY):
            return self.accept(ticket, verdict, answer, now)

        # A client cookie without a valid server cookie
        if ticket.cookie:
            return self.bare("cookie_bootstrap", ticket, BADCOOKIE)

        # --staged, or a CNAME cannot work
        if verdict == EXHAUSTED or self.is_overdue(ticket.chain) or not self.may_alias(ticket, response):
            return self.truncated(ticket)

        # Otherwise
        return self.challenge_if_room(ticket, response, len(answer), now)

    cdef note_aliases(self, Message response, now):
        """A resolver may ask again for each name in the zone's own long chain, and has few links left for challenges."""
        targets = alias_targets(response.wire)
        for target in targets if len(targets) > self.spare_aliases else ():
            self.room.put(target, False, now + ROOM_SECONDS)

    cdef challenge_if_room(self, Ticket ticket, Message response, int answer_size, now):
        """A challenge is a name below the one asked for, so nothing else may give such names a meaning."""
        has_room = ticket.chain.count or self.room.get(response.name, now)
        if has_room is None:
            ticket.held, ticket.answer_size = response, answer_size
            return ticket
        return self.challenge(ticket, answer_size, now) if has_room else self.truncated(ticket)

    cdef bytes without_answer(self, Ticket ticket, Message response):
        """The reply where the backend's response is truncated, is a bare error, or cannot be read."""
        if response.m.flags & FLAG_TC:
            return self.truncated(ticket)
        if not response.name:
            return self.bare("small", ticket, response.rcode)
        return self.fail(ticket)

    cdef int judge(self, Ticket ticket, int answer_size, now) except -1:
        """The challenge rule's verdict. A chain that has to start afresh is counted."""
        if ticket.chain.strip and not ticket.chain.count:
            self.restarts["expired_or_forged"] += 1
        cdef int query_size = len(ticket.query.wire)
        return ticket.chain.reader.judge(ticket.chain, ticket.address, now, query_size, answer_size, self.draw())

    cdef bytes accept(self, Ticket ticket, int verdict, bytes answer, now):
        """The answer, unless its chain has been replayed too often."""
        cdef bint proven = verdict == REPEATED
        if self.replays and ticket.chain.count and not self.replays.allows(ticket.chain, proven, now):
            return self.bare("replayed", ticket, NOERROR, FLAG_AA | FLAG_TC)
        if proven:
            self.prove(ticket.address, now)
        return self.counted(Verdict(verdict).name.lower(), answer)

    cdef bytes challenge(self, Ticket ticket, int answer_size, now):
        """A reply with the chain's next challenge; a truncated one if the name has no room for that."""
        cdef Chain chain = ticket.chain
        record = chain.reader.issue(ticket.query, chain, ticket.address, now, answer_size, self.options.count_both)
        if record is None:
            return self.truncated(ticket)
        if self.replays:
            self.replays.challenged(chain, chain.reader.mark(ticket.address), ticket.address, now)
        offer = b"" if chain.count else size_offer(answer_size + STEP_SIZE - chain.strip)
        reply = ticket.query.reply(NOERROR, FLAG_AA, record, answers=1, authorities=0, additionals=0, options=offer)
        return self.counted("challenged", reply)

    cdef bint is_overdue(self, Chain chain) except -1:
        return chain.count and self.options.time_limit is not None and chain.age >= self.options.time_limit

    cdef bint may_alias(self, Ticket ticket, Message response) except -1:
        """Whether a resolver that follows a CNAME would end up with this response."""
        # An alias of the zone's own would start a second chain, and resolvers follow few links in all.
        # One for an absent name would say that it exists, against any denial in the resolver's cache.
        return not (
            self.options.staged
            or response.m.has_rrsig
            or response.m.has_alias
            or response.is_referral
            or response.rcode != NOERROR
            or ticket.query.m.qtype in NEVER_ALIASED
            or response.name in self.plain_names
        )

    cdef prove(self, bytes address, now):
        if self.options.remember:
            self.proven.put(address, True, now + self.options.remember)

    cdef bytes truncated(self, Ticket ticket):
        return self.bare("truncated", ticket, NOERROR, FLAG_AA | FLAG_TC)

    cdef bytes bare(self, str outcome, Ticket ticket, int rcode, int flags=0):
        """A counted reply without records, and with a fresh cookie if the query had one."""
        return self.counted(outcome, empty_reply(ticket.query, rcode, flags, ticket.cookie))

    cdef bytes counted(self, str outcome, bytes reply):
        self.outcomes[outcome] += 1
        return reply
