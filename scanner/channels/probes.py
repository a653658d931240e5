"""The probes of one server address. A verdict is True, False with a reason, or None with a reason."""

import contextlib
import time
from dataclasses import dataclass

from dns.name import Name
from dns.rdatatype import DNSKEY, A

from ...protocol.wire import AA, RD
from ...recursion.iterator import PLAIN_TRIES
from ...recursion.signatures import UNKNOWN_ALGORITHM, BogusError, verify
from ...recursion.steps import LameError, StepKind, read_step
from ...transport.client import Failure, NoAnswerError, Query, Response
from .answers import AddressAnswer, answer_in
from .limits import PatientClient
from .traits import OUR_FAULT, Baseline, TraitFinder, ask_or_dropped

Verdict = tuple[bool | None, str | None]

_FURTHER_ANSWERS = 5  # if two sites share an address evenly, two of six answers in a row agree 97 times in 100


@dataclass
class ServerVerdicts:
    """The columns of a row of `servers`."""

    status: str = "live"  # or lame, dead, blocked, unreachable, limited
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
    udq_varies: bool | None = None  # the double query failed, but a later one would have passed

    def note(self, reply: Response, answer: AddressAnswer) -> None:
        self.answer, self.alias = answer
        self.authoritative = bool(int(reply.message.flags) & AA)
        self.edns = reply.edns and reply.message.opt is not None


class Prober:
    """Finds out which channels a server address offers for a name."""

    def __init__(self, client: PatientClient, tries: int, tls: bool) -> None:
        self._client, self._tries = client, tries
        self._traits = TraitFinder(client, tries, tls)

    async def probe(self, address: str, name: Name, zone: Name, recursively: bool = False) -> ServerVerdicts:
        """The address's verdicts. Probes go in turn, so that none comes between the two of a double query."""
        found = ServerVerdicts()
        query, failure = Query(name, A, RD * recursively, zone=zone), None
        try:
            query = await self._double_query(found, address, query, zone)
        except LameError:
            return ServerVerdicts("lame")
        except NoAnswerError as error:
            failure = error.failure
            if failure is Failure.BLOCKED:
                return ServerVerdicts("blocked")
            if failure is Failure.LIMITED:
                return ServerVerdicts("limited", tcp_reason=failure, dnssec_reason=failure, udq_reason=failure)
            if failure is Failure.NO_ROUTE and not self._client.reaches(address):
                return ServerVerdicts("unreachable")
            found.udq_reason = f"UDP: {failure}"
        alive = failure in (None, Failure.TRUNCATED) or found.answer is not None
        found.tcp, found.tcp_reason = await self._tcp(found, address, query, zone, alive)
        if not (alive or found.tcp):
            return ServerVerdicts(
                "dead" if self._client.reaches(address) and failure is not Failure.LOCAL else "unreachable"
            )
        baseline = Baseline(address, query, zone, AddressAnswer(found.answer or "", found.alias or ""), tcp=not alive)
        found.dnssec, found.dnssec_reason = await self._dnssec(found, baseline)
        found.cookies, found.keeps_case, found.tls = await self._traits.traits(baseline)
        return found

    async def _double_query(self, found: ServerVerdicts, address: str, query: Query, zone: Name) -> Query:
        """Returns the form of query that the server answers."""
        for _ in range(self._tries):
            first = await self._first(address, query)
            query = query._replace(edns=first.edns)
            found.note(first, answer := answer_in(first, query, zone))
            found.udp_ms = 1000 * first.seconds
            if not answer:
                found.udq_reason = "no A record"
                break
            if (second := await self._next_answer(address, query, zone)) is not None:
                found.udq, found.udq_reason = (True, None) if answer == second else (False, "the answers differ")
                found.udq_varies = None if found.udq else await self._repeats(second, address, query, zone)
                break
        else:
            found.udq_reason = Failure.LIMITED if self._client.is_suspected(address) else "no two answers in a row"
        return query

    async def _next_answer(self, address: str, query: Query, zone: Name) -> AddressAnswer | None:
        """None after a lost packet, when it would no longer be the next."""
        with contextlib.suppress(NoAnswerError, LameError):
            reply = await self._client.ask(address, query)
            return None if reply.is_retry else answer_in(reply, query, zone)
        return None

    async def _repeats(self, last: AddressAnswer | None, address: str, query: Query, zone: Name) -> bool:
        """Whether any two further answers in a row agree, as behind an address with several anycast sites."""
        for _ in range(_FURTHER_ANSWERS):
            before, last = last, await self._next_answer(address, query, zone)
            if last is not None and last == before:
                return True
        return False

    async def _first(self, address: str, query: Query) -> Response:
        try:
            return await self._client.ask(address, query, self._tries)
        except NoAnswerError as error:
            if error.failure is not Failure.SILENT or not query.edns:
                raise
        # Some firewalls drop EDNS.
        return await self._client.ask(address, query._replace(edns=False), min(PLAIN_TRIES, self._tries))

    async def _tcp(self, found: ServerVerdicts, address: str, query: Query, zone: Name, alive: bool) -> Verdict:
        try:
            reply = await self._client.ask(address, query, self._tries if alive else min(2, self._tries), tcp=True)
            answer = answer_in(reply, query, zone)
        except LameError as error:
            return False, f"answers {error}"
        except NoAnswerError as error:
            if error.failure in OUR_FAULT or not alive:
                return None, error.failure
            if "tcp" not in self._client.working:
                return None, "no TCP from this vantage point"
            try:
                await self._client.udp(address, query, self._tries)
            except NoAnswerError as silence:
                return None, Failure.LIMITED if silence.failure is Failure.LIMITED else "the server went silent"
            return False, error.failure
        if found.answer is None:
            found.note(reply, answer)
        found.tcp_ms = None if reply.is_retry else 1000 * reply.seconds
        return True, None

    async def _dnssec(self, found: ServerVerdicts, baseline: Baseline) -> Verdict:
        zone, flags = baseline.zone, baseline.query.flags
        try:
            reply = await ask_or_dropped(
                self._client, baseline, Query(zone, DNSKEY, flags, dnssec=True, zone=zone), self._tries
            )
            if reply is None:
                found.answers_dnskey = False if baseline.query.edns else None
                return False, "drops DNSKEY queries" if baseline.query.edns else "drops EDNS"
            found.answers_dnskey = False
            step = read_step(reply.message, zone, DNSKEY, zone, recursive=bool(flags))
            found.answers_dnskey = step.outcome is not StepKind.NXDOMAIN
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
