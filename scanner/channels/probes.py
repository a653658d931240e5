"""The probes of one server address. A verdict is True, False with a reason, or None with a reason."""

import contextlib
import os
import struct
import time
from dataclasses import dataclass
from typing import NamedTuple

import dns.edns
import dns.exception
import dns.message
import dns.rcode
from dns.name import Name
from dns.rdatatype import DNSKEY, A

from ...base.expiring import Expiring
from ...recursion.joined import Joined
from ...recursion.signatures import UNKNOWN_ALGORITHM, BogusError, verify
from ...recursion.steps import LameError, Outcome, ResolutionError, addresses_in, read_step
from ...transport.client import Client, Failure, NoAnswerError, Query, Reply

Verdict = tuple[bool | None, str | None]

_OUR_FAULT = (Failure.LOCAL, Failure.BLOCKED)
_LEAST_FULL_COOKIE = 16  # bytes: the client's, and the shortest that a server may add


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
    answer: str | None = None  # the sorted addresses; empty where the name has no A record
    udp_ms: float | None = None
    tcp_ms: float | None = None


class Traits(NamedTuple):
    """What is true of a server address, whatever the domain."""

    cookies: bool | None
    keeps_case: bool | None
    tls: bool | None


def _addresses(reply: Reply, name: Name, zone: Name) -> str:
    """At the end of whatever aliases the answer holds. Raises LameError unless the server speaks for the zone."""
    try:
        if read_step(reply.message, name, A, zone).outcome is Outcome.REFERRAL:
            raise LameError("a referral")
        assert isinstance(reply.message, dns.message.QueryMessage)
        records = reply.message.resolve_chaining().answer
    except (dns.exception.DNSException, ResolutionError):
        return ""
    return " ".join(sorted(addresses_in([records] if records else [])))


def _mixed_case(label: bytes) -> bytes:
    """The label with every other letter in upper case."""
    mixed = bytearray(label)
    mixed[::2] = label[::2].upper()
    return bytes(mixed)


class Prober:
    """Finds out which channels a server address offers for a name."""

    def __init__(self, client: Client, tries: int, tls: bool) -> None:
        self._client, self._tries, self._tls = client, tries, tls
        # These belong to the server, whatever the domain, and a provider should be asked once.
        self._traits: Expiring[str, Traits] = Expiring(100_000)
        self._asking: Joined[Traits] = Joined()

    async def probe(self, address: str, name: Name, zone: Name) -> Findings:
        """The address's verdicts. Probes go in turn, so that none comes between the two of a double query."""
        found = Findings()
        query, failure = Query(name, A), None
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
        found.dnssec, found.dnssec_reason = await self._dnssec(address, zone, query.edns, tcp=not alive)
        traits = self._traits.get(address, 0) or await self._asking.run(address, lambda: self._learn(address, query))
        found.cookies, found.keeps_case, found.tls = traits
        return found

    async def _double_query(self, found: Findings, address: str, query: Query, zone: Name) -> Query:
        """Returns the form of query that the server answers."""
        for _ in range(self._tries):
            query, first = await self._first(address, query)
            found.answer, found.udp_ms = _addresses(first, query.name, zone), 1000 * first.seconds
            if not found.answer:
                found.udq_reason = "no A record"
                break
            # After a lost packet the two are no longer in a row, so the pair starts again.
            with contextlib.suppress(NoAnswerError, LameError):
                found.udq = found.answer == _addresses(await self._client.ask(address, query), query.name, zone)
                found.udq_reason = None if found.udq else "the answers differ"
                break
        else:
            found.udq_reason = "no two answers in a row"
        return query

    async def _first(self, address: str, query: Query) -> tuple[Query, Reply]:
        try:
            return query, await self._client.ask(address, query, self._tries)
        except NoAnswerError as error:
            if error.failure is not Failure.SILENT or not query.edns:
                raise
        plain = query._replace(edns=False)  # some firewalls drop EDNS
        return plain, await self._client.ask(address, plain)

    async def _tcp(self, found: Findings, address: str, query: Query, zone: Name, alive: bool) -> Verdict:
        try:
            reply = await self._client.ask(address, query, self._tries if alive else min(2, self._tries), tcp=True)
            answer = _addresses(reply, query.name, zone)
        except LameError as error:
            return False, f"answers {error}"
        except NoAnswerError as error:
            if error.failure in _OUR_FAULT or not alive:
                return None, error.failure
            if "tcp" not in self._client.last_answer:
                return None, "no TCP from this vantage point"
            try:
                await self._client.udp(address, query, self._tries)
            except NoAnswerError:
                return None, "the server went silent"
            return False, error.failure
        found.answer = answer if found.answer is None else found.answer
        found.tcp_ms = 1000 * reply.seconds
        return True, None

    async def _dnssec(self, address: str, zone: Name, edns: bool, tcp: bool) -> Verdict:
        try:
            reply = await self._client.ask(address, Query(zone, DNSKEY, dnssec=True), self._tries, tcp)
            records = read_step(reply.message, zone, DNSKEY, zone).records
            keys = next((rrset for rrset in records if rrset.rdtype == DNSKEY), None)
            if keys is None:
                return False, "unsigned"
            verify(keys, records, keys, time.time())
        except NoAnswerError as error:
            return (False, "drops EDNS") if error.failure is Failure.SILENT and not edns else (None, error.failure)
        except (LameError, ResolutionError) as error:
            return False, f"answers {error}"
        except BogusError as error:
            return None if str(error) == UNKNOWN_ALGORITHM else False, str(error)
        return True, None

    async def _learn(self, address: str, query: Query) -> Traits:
        cookies = keeps_case = tls = None
        mixed = Name(map(_mixed_case, query.name.labels))
        cookie = os.urandom(8)
        options = struct.pack("!HH", dns.edns.OptionType.COOKIE, len(cookie)) + cookie
        with contextlib.suppress(NoAnswerError):
            reply = await self._client.ask(address, query._replace(name=mixed, options=options), self._tries)
            echoed = [o.to_wire() or b"" for o in reply.message.options if o.otype == dns.edns.OptionType.COOKIE]
            cookies = any(len(value) >= _LEAST_FULL_COOKIE and value.startswith(cookie) for value in echoed)
            if reply.message.question and mixed.labels != query.name.labels:
                keeps_case = reply.message.question[0].name.labels == mixed.labels
        if self._tls:
            try:
                reply = await self._client.tcp(address, query, min(3, self._tries), tls=True)
                tls = reply.message.rcode() in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN)
            except NoAnswerError as error:
                tls = None if error.failure in _OUR_FAULT else False
        traits = Traits(cookies, keeps_case, tls)
        if cookies is not None:
            self._traits.put(address, traits, float("inf"))
        return traits

    def forget(self) -> None:
        """Drops the servers' traits: what was learned while our own network was down is worthless."""
        self._traits = Expiring(self._traits.capacity)
