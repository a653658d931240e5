"""The guard's decisions, without I/O: which queries reach the backend, and how much of its answer leaves."""

cimport cython
from libc.stdint cimport uint8_t

from .challenges cimport STEP_SIZE, Chain, Challenges
from ...protocol.cursor cimport put16, put32
from ...protocol.layout cimport FLAG_AA, FLAG_QR, FLAG_RD, FLAG_TC
from .relay cimport forwarded, relayed
from ...protocol.rule cimport CHALLENGE, EXHAUSTED, REPEATED
from ...protocol.wire cimport Message

import random
from collections import defaultdict

from dns.rdatatype import AAAA, ANY, AXFR, CNAME, DNAME, DNSKEY, DS, IXFR, NS, NSEC, RRSIG, SOA, A

from .cookies import Cookies
from ...base.expiring import Expiring
from ...protocol.known_pools import KnownPools
from ...protocol.names import name_to_wire, normal_name
from ...protocol.rule import Rule, Verdict
from ...protocol.wire import BADCOOKIE, NOERROR, NXDOMAIN, REFUSED, SERVFAIL, SILENCE
from .enforcer import Proof, Ruling
from .replays import Replays

cdef enum:
    MAX_GROWTH = 40  # of an unpaid reply over its query: the largest challenge
    MAX_UDP_QUERY = 4096
    OPTION_SIZE_OFFER = 65001  # from the range for local use

# Resolvers do not follow an alias when they ask for these, or take it as a fact about the zone.
cdef frozenset NEVER_ALIASED = frozenset((NS, CNAME, SOA, DNAME, DS, DNSKEY, RRSIG, NSEC, ANY))
cdef frozenset TRANSFERS = frozenset((AXFR, IXFR)), ADDRESSES = frozenset((A, AAAA))
cdef object NOTHING = Proof.NOTHING, BY_TCP = Proof.TCP, BY_COOKIE = Proof.SERVER_COOKIE


cdef bytes size_offer(int size):
    cdef uint8_t[6] option
    put32(option, <unsigned int>OPTION_SIZE_OFFER << 16 | 2)
    put16(option + 4, min(size, 65535))
    return option[:6]


@cython.final
@cython.no_gc
@cython.freelist(256)
cdef class Ticket:
    """A query that waits for the backend."""

    cpdef bytes question(self, int query_id):
        if self.query.m.signed_message:  # TSIG covers all but the ID
            return query_id.to_bytes(2) + self.query.wire[2:]
        return forwarded(self.query, self.chain.strip, query_id)

    cpdef bint is_answered_by(self, Message response) except -1:
        if not response.m.flags & FLAG_QR:
            return False
        if not response.name:  # an error may leave the question out
            return response.rcode != NOERROR
        return response.name == self.query.name[self.chain.strip:] and response.m.qtype == self.query.m.qtype


@cython.final
cdef class Gate:
    def __init__(self, options, bytes secret, enforcer=None):
        self.outcomes, self.restarts = defaultdict(int), defaultdict(int)
        self.draw = random.Random().random
        self.options, self.enforcer = options, enforcer
        self.zones = [name_to_wire("" if zone == "." else normal_name(zone)) for zone in options.zones]
        self.plain_names = {*self.zones, *(name_to_wire(normal_name(name)) for name in options.never_alias)}
        self.pools = KnownPools(options.capacity, options.pool_seconds) if options.pools == "explicit" else None
        rule = Rule(options.max_chain, options.threshold, options.probabilistic, self.pools)
        prefixes = (options.prefix4, options.prefix6) if options.pools == "implicit" else (32, 128)
        self.challenges, self.cookies = Challenges(secret, rule, *prefixes), Cookies(secret)
        self.proven = Expiring(options.capacity)
        self.replays = Replays(options.max_replays, options.capacity) if options.max_replays else None

    def sizes(self):
        return {"pool_pairs": len(self.pools or ()), "proven": len(self.proven)}

    cpdef admit(self, bytes wire, bytes address, bint tcp, now):
        """A ticket for the backend, a reply of the guard's own, or silence."""
        cdef Message query = Message.__new__(Message, wire)
        cdef int rcode = query.screen()
        if rcode == SILENCE:
            return self.counted("ignored", None)
        proof, cookie = BY_TCP if tcp else NOTHING, b""
        if not rcode and query.m.cookie.at:
            offered = query.cookie
            cookie = self.cookies.option(offered, address, now)
            if not tcp:
                proof = BY_COOKIE if self.cookies.is_valid(offered, address, now) else Proof.CLIENT_COOKIE
        if self.enforcer and (ruling := self.enforcer.rule_on(address, proof, now)) is not Ruling.PASS:
            if ruling is Ruling.DROP:
                return self.counted("dropped_by_dpar", None)
            return self.counted("cookie_bootstrap", query.reply(BADCOOKIE, 0, b"", 0, 0, 0, cookie))
        if rcode:
            return self.counted("rejected", query.reply(rcode))
        cdef Ticket ticket = Ticket.__new__(Ticket)
        ticket.query, ticket.address, ticket.proof, ticket.cookie = query, address, proof, cookie
        ticket.chain = self.challenges.read(query, now)
        # The backend would take a transfer, or a question about its other zones, as the guard's own.
        if query.m.qtype in TRANSFERS or query.m.qclass != 1 or not self.is_guarded(query, ticket.chain.strip):
            return self.bare("refused", ticket, REFUSED)
        if query.m.signed_message and query.m.flags & FLAG_RD:  # which cannot be cleared under a signature
            return self.bare("refused", ticket, REFUSED)
        if not tcp and (query.m.signed_message or len(wire) > MAX_UDP_QUERY):
            return self.truncated(ticket)
        return ticket

    cdef bint is_guarded(self, Message query, int strip) except -1:
        for zone in self.zones:
            if query.offset_of(zone) >= strip:
                return True
        return False

    cpdef bytes fail(self, Ticket ticket):
        return self.bare("backend_failed", ticket, SERVFAIL)

    cpdef bytes release(self, Ticket ticket, Message response, now):
        """What the client gets, given the backend's response."""
        cdef Message query = ticket.query
        proof = ticket.proof
        if query.m.signed_message:
            return self.counted("tcp", query.wire[:2] + response.wire[2:])
        if response.m.flags & FLAG_TC:
            return self.truncated(ticket)
        if not response.name:
            return self.bare("small", ticket, response.rcode)
        answer = relayed(query, response, ticket.cookie)
        if answer is None:
            return self.fail(ticket)
        if proof is BY_TCP:
            self.prove(ticket.address, now)
            return self.counted("tcp", answer)
        if len(answer) > query.udp_limit():
            return self.truncated(ticket)
        if proof is BY_COOKIE:
            return self.counted("cookie", answer)
        if not self.options.challenges:
            return self.counted("unchallenged", answer)
        allowed = len(query.wire) + MAX_GROWTH
        if len(answer) <= allowed:
            return self.counted("small", answer)
        if self.options.remember and self.proven.get(ticket.address, now):
            return self.counted("remembered", answer)
        if query.m.qtype in ADDRESSES and response.m.answers and not (response.m.has_rrsig or response.m.has_alias):
            # Most name servers' addresses fit this way. They must: BIND skips a server whose name is an alias.
            trimmed = relayed(query, response, ticket.cookie, True)
            if trimmed and len(trimmed) <= allowed:
                return self.counted("small", trimmed)
        return self.challenge(ticket, response, answer, now)

    cdef bytes challenge(self, Ticket ticket, Message response, bytes answer, now):
        cdef Message query = ticket.query
        cdef Chain chain = ticket.chain
        address, options = ticket.address, self.options
        if chain.strip and not chain.count:
            self.restarts["expired_or_forged"] += 1
        cdef int verdict = self.challenges.judge(chain, address, now, len(query.wire), len(answer), self.draw())
        if verdict != CHALLENGE and verdict != EXHAUSTED:
            if not (self.replays and chain.count) or self.replays.allows(chain, verdict == REPEATED, now):
                if verdict == REPEATED:
                    self.prove(address, now)
                return self.counted(Verdict(verdict).name.lower(), answer)
            return self.bare("replayed", ticket, NOERROR, FLAG_AA | FLAG_TC)
        if ticket.cookie:
            return self.bare("cookie_bootstrap", ticket, BADCOOKIE)
        too_slow = chain.count and options.time_limit is not None and chain.age >= options.time_limit
        if verdict == EXHAUSTED or too_slow or not self.may_alias(ticket, response):
            return self.truncated(ticket)
        record = self.challenges.issue(query, chain, address, now, len(answer), options.count_both)
        if record is None:
            return self.truncated(ticket)
        if self.replays:
            self.replays.challenged(chain, self.challenges.mark(address), address, now)
        offer = b"" if chain.count else size_offer(len(answer) + STEP_SIZE - chain.strip)
        return self.counted("challenged", query.reply(NOERROR, FLAG_AA, record, 1, 0, 0, offer))

    cdef bint may_alias(self, Ticket ticket, Message response) except -1:
        # An alias of the zone's own would start a second chain, and resolvers follow few links in all.
        return not (
            response.m.has_rrsig
            or response.m.has_alias
            or response.is_referral
            or response.rcode not in (NOERROR, NXDOMAIN)
            or ticket.query.m.qtype in NEVER_ALIASED
            or response.name in self.plain_names
        )

    cdef prove(self, bytes address, now):
        if self.options.remember:
            self.proven.put(address, True, now + self.options.remember)

    cdef bytes truncated(self, Ticket ticket):
        return self.bare("truncated", ticket, NOERROR, FLAG_AA | FLAG_TC)

    cdef bytes bare(self, str outcome, Ticket ticket, int rcode, int flags=0):
        return self.counted(outcome, ticket.query.reply(rcode, flags, b"", 0, 0, 0, ticket.cookie))

    cdef bytes counted(self, str outcome, bytes reply):
        self.outcomes[outcome] += 1
        return reply
