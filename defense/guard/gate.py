"""The guard's decisions, without I/O: which queries reach the backend, and how much of its answer leaves."""

import random
from collections import Counter
from typing import TypeVar

from dns.rdatatype import AAAA, ANY, AXFR, CNAME, DNAME, DS, IXFR, NS, NSEC, RRSIG, SOA, A

from ...protocol.challenges import STEP_SIZE, Chain, Challenges
from ...protocol.cookies import Cookies
from ...protocol.expiring import Expiring
from ...protocol.known_pools import KnownPools
from ...protocol.names import name_to_wire, normal_name
from ...protocol.relay import forwarded, relayed
from ...protocol.rule import Rule, Verdict
from ...protocol.wire import AA, BADCOOKIE, NOERROR, NXDOMAIN, REFUSED, SERVFAIL, SILENCE, TC, Message
from .enforcer import Enforcer, Proof, Ruling
from .options import GuardOptions
from .replays import Replays

Reply = TypeVar("Reply", bytes, None)

MAX_GROWTH = 40  # of an unpaid reply over its query: the largest challenge
MAX_UDP_QUERY = 4096
SIZE_OFFER = b"\xfd\xe9\0\2"  # EDNS option 65001, from the range for local use

# Resolvers do not follow an alias when they ask for these, or take it as a fact about the zone.
_NEVER_ALIASED = frozenset(map(int, (NS, CNAME, SOA, DNAME, DS, RRSIG, NSEC, ANY)))
_TRANSFERS = frozenset(map(int, (AXFR, IXFR)))
_ADDRESSES = frozenset(map(int, (A, AAAA)))
_CHALLENGE, _REPEATED, _EXHAUSTED = int(Verdict.CHALLENGE), int(Verdict.REPEATED), int(Verdict.EXHAUSTED)
_RELEASES = {int(verdict): verdict.name.lower() for verdict in Verdict}


class Ticket:
    """A query that waits for the backend."""

    __slots__ = ("address", "chain", "cookie", "proof", "query")

    def __init__(self, query: Message, address: bytes, proof: Proof, cookie: bytes, chain: Chain) -> None:
        self.query, self.address, self.proof, self.cookie, self.chain = query, address, proof, cookie, chain

    def question(self, query_id: int) -> bytes:
        if self.query.is_signed:  # TSIG covers all but the ID
            return query_id.to_bytes(2) + self.query.wire[2:]
        return forwarded(self.query, self.chain.strip, query_id)

    def is_answered_by(self, response: Message) -> bool:
        if not response.name:  # an error may leave the question out
            return response.is_response and response.rcode != NOERROR
        query = self.query
        return response.name == query.name[self.chain.strip :] and response.qtype == query.qtype


class Gate:
    def __init__(self, options: GuardOptions, secret: bytes, enforcer: Enforcer | None = None) -> None:
        self.outcomes: Counter[str] = Counter()
        self.restarts: Counter[str] = Counter()
        self.draw = random.Random().random
        self._options, self._enforcer = options, enforcer
        self._zones = [name_to_wire("" if zone == "." else normal_name(zone)) for zone in options.zones]
        self._plain_names = {*self._zones, *(name_to_wire(normal_name(name)) for name in options.never_alias)}
        self._pools = KnownPools(options.capacity, options.pool_seconds) if options.pools == "explicit" else None
        rule = Rule(options.max_chain, options.threshold, options.probabilistic, self._pools)
        prefixes = (options.prefix4, options.prefix6) if options.pools == "implicit" else (32, 128)
        self._challenges, self._cookies = Challenges(secret, rule, *prefixes), Cookies(secret)
        self._proven: Expiring[bytes, bool] = Expiring(options.capacity)
        self._replays = Replays(options.max_replays, options.capacity) if options.max_replays else None

    def sizes(self) -> dict[str, int]:
        return {"pool_pairs": len(self._pools or ()), "proven": len(self._proven)}

    def admit(self, wire: bytes, address: bytes, tcp: bool, now: float) -> Ticket | bytes | None:
        """A ticket for the backend, a reply of the guard's own, or silence."""
        query = Message(wire)
        rcode = query.screen()
        if rcode == SILENCE:
            return self._counted("ignored", None)
        proof, cookie = Proof.TCP if tcp else Proof.NOTHING, b""
        if not rcode and (offered := query.cookie):
            cookie = self._cookies.option(offered, address, now)
            if not tcp:
                proof = Proof.SERVER_COOKIE if self._cookies.is_valid(offered, address, now) else Proof.CLIENT_COOKIE
        if self._enforcer and (ruling := self._enforcer.rule_on(address, proof, now)) is not Ruling.PASS:
            if ruling is Ruling.DROP:
                return self._counted("dropped_by_dpar", None)
            return self._counted("cookie_bootstrap", query.reply(BADCOOKIE, options=cookie))
        if rcode:
            return self._counted("rejected", query.reply(rcode))
        chain = self._challenges.read(query, now)
        # The backend would take a transfer, or a question about its other zones, as the guard's own.
        if query.qtype in _TRANSFERS or query.qclass != 1 or not self._is_guarded(query, chain.strip):
            return self._counted("refused", query.reply(REFUSED, options=cookie))
        if not tcp and (query.is_signed or len(wire) > MAX_UDP_QUERY):
            return self._counted("truncated", query.reply(NOERROR, TC, options=cookie))
        return Ticket(query, address, proof, cookie, chain)

    def _is_guarded(self, query: Message, strip: int) -> bool:
        for zone in self._zones:  # noqa: SIM110 (a generator costs more than the test)
            if query.offset_of(zone) >= strip:
                return True
        return False

    def fail(self, ticket: Ticket) -> bytes:
        return self._counted("backend_failed", ticket.query.reply(SERVFAIL, options=ticket.cookie))

    def release(self, ticket: Ticket, response: Message, now: float) -> bytes:
        """What the client gets, given the backend's response."""
        query, proof = ticket.query, ticket.proof
        if query.is_signed:
            return self._counted("tcp", query.wire[:2] + response.wire[2:])
        if response.flags & TC:
            return self._truncated(ticket)
        if not response.name:
            return self._counted("small", query.reply(response.rcode, options=ticket.cookie))
        answer = relayed(query, response, ticket.cookie)
        if answer is None:
            return self.fail(ticket)
        if proof is Proof.TCP:
            self._prove(ticket.address, now)
            return self._counted("tcp", answer)
        if len(answer) > query.udp_limit():
            return self._truncated(ticket)
        if proof is Proof.SERVER_COOKIE:
            return self._counted("cookie", answer)
        if not self._options.challenges:
            return self._counted("unchallenged", answer)
        allowed = len(query.wire) + MAX_GROWTH
        if len(answer) <= allowed:
            return self._counted("small", answer)
        if self._options.remember and self._proven.get(ticket.address, now):
            return self._counted("remembered", answer)
        if query.qtype in _ADDRESSES and response.answers and not (response.has_rrsig or response.has_alias):
            # Most name servers' addresses fit this way. They must: BIND skips a server whose name is an alias.
            bare = relayed(query, response, ticket.cookie, answers_only=True)
            if bare and len(bare) <= allowed:
                return self._counted("small", bare)
        return self._challenge(ticket, response, answer, now)

    def _challenge(self, ticket: Ticket, response: Message, answer: bytes, now: float) -> bytes:
        query, chain, address, options = ticket.query, ticket.chain, ticket.address, self._options
        size = len(query.wire)
        if chain.strip and not chain.count:
            self.restarts["expired_or_forged"] += 1
        verdict = self._challenges.judge(chain, address, now, size, len(answer), self.draw())
        if verdict != _CHALLENGE and verdict != _EXHAUSTED:
            if not (self._replays and chain.count) or self._replays.allows(chain, now):
                if verdict == _REPEATED:
                    self._prove(address, now)
                return self._counted(_RELEASES[verdict], answer)
            self.restarts["replayed"] += 1
            chain.cancel()
            verdict = _CHALLENGE
        if ticket.cookie:
            return self._counted("cookie_bootstrap", query.reply(BADCOOKIE, options=ticket.cookie))
        too_slow = chain.count and options.time_limit is not None and chain.age >= options.time_limit
        if verdict == _EXHAUSTED or too_slow or not self._may_alias(ticket, response):
            return self._truncated(ticket)
        record = self._challenges.issue(query, chain, address, now, len(answer), options.count_both)
        if record is None:
            return self._truncated(ticket)
        if self._replays:
            self._replays.challenged(self._challenges.mark(address), address)
        offer = b"" if chain.count else SIZE_OFFER + min(65535, len(answer) + STEP_SIZE - chain.strip).to_bytes(2)
        return self._counted("challenged", query.reply(NOERROR, AA, record, 1, 0, 0, offer))

    def _may_alias(self, ticket: Ticket, response: Message) -> bool:
        # An alias of the zone's own would start a second chain, and resolvers follow few links in all.
        return not (
            response.has_rrsig
            or response.has_alias
            or response.is_referral
            or response.rcode not in (NOERROR, NXDOMAIN)
            or ticket.query.qtype in _NEVER_ALIASED
            or response.name in self._plain_names
        )

    def _prove(self, address: bytes, now: float) -> None:
        if self._options.remember:
            self._proven.put(address, True, now + self._options.remember)

    def _truncated(self, ticket: Ticket) -> bytes:
        return self._counted("truncated", ticket.query.reply(NOERROR, AA | TC, options=ticket.cookie))

    def _counted(self, outcome: str, reply: Reply) -> Reply:
        self.outcomes[outcome] += 1
        return reply
