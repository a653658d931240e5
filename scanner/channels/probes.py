"""The probes of one server address. A verdict is True, False with a reason, or None with a reason."""

import contextlib
import time
from dataclasses import dataclass

from dns.name import Name
from dns.rdatatype import DNSKEY, A

from ...protocol.wire import AA, RD
from ...recursion.iterator import PLAIN_TRIES
from ...recursion.signatures import UNKNOWN_ALGORITHM, BogusError, verify
from ...recursion.steps import LameError, Outcome, read_step
from ...transport.client import Client, Failure, NoAnswerError, Query, Reply
from .answers import Answer, answer_in
from .traits import OUR_FAULT, Known, TraitFinder, ask_or_dropped

Verdict = tuple[bool | None, str | None]


@dataclass
class Findings:
    """The columns of a row of `servers`."""

    status: str = "live"  # or lame, dead, blocked, unreachable
    tcp: bool | None = None
    tcp_reason: str | None = None
    dnssec: bool | None = None
    dnssec_reason: str | None = None
    udq: bool | None = None
    udq_reason: str | None = None
    cookies: bool | None = None
    keeps_case: bool | None = None
    tls: bool | None = None
    answer: str | None = None  # the sorted addresses; empty where there are none
    udp_ms: float | None = None
    tcp_ms: float | None = None
    alias: str | None = None
    authoritative: bool | None = None
    edns: bool | None = None
    answers_dnskey: bool | None = None

    def note(self, reply: Reply, answer: Answer) -> None:
        self.answer, self.alias = answer
        self.authoritative = bool(int(reply.message.flags) & AA)
        self.edns = reply.edns and reply.message.opt is not None


class Prober:
    """Finds out which channels a server address offers for a name."""

    def __init__(self, client: Client, tries: int, tls: bool) -> None:
        self._client, self._tries = client, tries
        self._traits = TraitFinder(client, tries, tls)
        self.forget = self._traits.forget

    async def probe(self, address: str, name: Name, zone: Name, recursively: bool = False) -> Findings:
        """The address's verdicts. Probes go in turn, so that none comes between the two of a double query."""
        found = Findings()
        query, failure = Query(name, A, RD * recursively), None
        try:
            query = await self._double_query(found, address, query, zone)
        except LameError:
            return Findings("lame")
        except NoAnswerError as error:
            failure = error.failure
            if failure is Failure.BLOCKED:
                return Findings("blocked")
            if failure is Failure.NO_ROUTE and not self._client.reaches(address):
                return Findings("unreachable")
            found.udq_reason = f"UDP: {failure}"
        alive = failure in (None, Failure.TRUNCATED) or found.answer is not None
        found.tcp, found.tcp_reason = await self._tcp(found, address, query, zone, alive)
        if not (alive or found.tcp):
            return Findings("dead" if self._client.reaches(address) and failure is not Failure.LOCAL else "unreachable")
        known = Known(address, query, zone, Answer(found.answer or "", found.alias or ""), tcp=not alive)
        found.dnssec, found.dnssec_reason = await self._dnssec(found, known)
        found.cookies, found.keeps_case, found.tls = await self._traits.traits(known)
        return found

    async def _double_query(self, found: Findings, address: str, query: Query, zone: Name) -> Query:
        """Returns the form of query that the server answers."""
        for _ in range(self._tries):
            first = await self._first(address, query)
            query = query._replace(edns=first.edns)
            found.note(first, answer := answer_in(first, query, zone))
            found.udp_ms = 1000 * first.seconds
            if not answer:
                found.udq_reason = "no A record"
                break
            # After a lost packet the two are no longer in a row, so the pair starts again.
            with contextlib.suppress(NoAnswerError, LameError):
                found.udq = answer == answer_in(await self._client.ask(address, query), query, zone)
                found.udq_reason = None if found.udq else "the answers differ"
                break
        else:
            found.udq_reason = "no two answers in a row"
        return query

    async def _first(self, address: str, query: Query) -> Reply:
        try:
            return await self._client.ask(address, query, self._tries)
        except NoAnswerError as error:
            if error.failure is not Failure.SILENT or not query.edns:
                raise
        # Some firewalls drop EDNS.
        return await self._client.ask(address, query._replace(edns=False), min(PLAIN_TRIES, self._tries))

    async def _tcp(self, found: Findings, address: str, query: Query, zone: Name, alive: bool) -> Verdict:
        try:
            reply = await self._client.ask(address, query, self._tries if alive else min(2, self._tries), tcp=True)
            answer = answer_in(reply, query, zone)
        except LameError as error:
            return False, f"answers {error}"
        except NoAnswerError as error:
            if error.failure in OUR_FAULT or not alive:
                return None, error.failure
            if "tcp" not in self._client.last_answer:
                return None, "no TCP from this vantage point"
            try:
                await self._client.udp(address, query, self._tries)
            except NoAnswerError:
                return None, "the server went silent"
            return False, error.failure
        if found.answer is None:
            found.note(reply, answer)
        found.tcp_ms = 1000 * reply.seconds
        return True, None

    async def _dnssec(self, found: Findings, known: Known) -> Verdict:
        zone, flags = known.zone, known.query.flags
        try:
            reply = await ask_or_dropped(self._client, known, Query(zone, DNSKEY, flags, dnssec=True), self._tries)
            if reply is None:
                found.answers_dnskey = False if known.query.edns else None
                return False, "drops DNSKEY queries" if known.query.edns else "drops EDNS"
            found.answers_dnskey = False
            step = read_step(reply.message, zone, DNSKEY, zone, recursive=bool(flags))
            found.answers_dnskey = step.outcome is not Outcome.NXDOMAIN
            keys = next((rrset for rrset in step.records if rrset.rdtype == DNSKEY), None)
            if keys is None:
                return False, "unsigned"
            verify(keys, step.records, keys, time.time())
        except NoAnswerError as error:
            return None, error.failure
        except LameError as error:
            return False, f"answers {error}"
        except BogusError as error:
            return None if str(error) == UNKNOWN_ALGORITHM else False, str(error)
        return True, None
