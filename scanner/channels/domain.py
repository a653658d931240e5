"""Everything measured about one listed name."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dns.name
from dns.name import Name
from dns.rdatatype import A

from ...protocol.known_names import known_name
from ...recursion.finder import Budget, Finder
from ...recursion.iterator import Iterator
from ...recursion.steps import ResolutionError
from ...recursion.validator import Validator
from ...transport.client import Failure
from .locate import Location, locate
from .probes import Findings, Prober
from .vantage import Vantage

log = logging.getLogger(__name__)

MOST_VISITS = 4
_COLUMNS = ("zone", "reason", "ns_differ", "unresolved", "answers_ns", "chain", "chain_reason")
_SILENCES = (Failure.SILENT, Failure.NO_ROUTE, Failure.LOCAL, Failure.TRUNCATED, "silent", "in a row", "drops")


@dataclass
class Measured:
    """A row of `domains`, and its rows of `servers`."""

    domain: dict[str, Any]
    servers: list[dict[str, Any]] = field(default_factory=list)

    @property
    def met_silence(self) -> bool:
        """Whether a fault in our own network could have shaped it."""
        reasons = [row[key] or "" for row in (self.domain, *self.servers) for key in row if key.endswith("reason")]
        return (
            any(word in reason for reason in reasons for word in _SILENCES)
            or any(row["status"] == "dead" for row in self.servers)
            or bool(self.domain["unresolved"])
            or self.domain["answers_ns"] is False
        )


class _Visit(NamedTuple):
    place: Location
    findings: dict[str, Findings]  # by address

    @property
    def statuses(self) -> list[str]:
        return sorted({found.status for found in self.findings.values()})


@dataclass
class Surveyor:
    """Locates a name's servers, probes each, and follows its chain of trust."""

    finder: Finder
    iterator: Iterator  # the finder itself, unless that is a resolver
    validator: Validator | None
    prober: Prober
    vantage: Vantage
    clock: Callable[[], float]
    errors: int = 0

    async def measure(self, name: str) -> Measured:
        """The name's rows, measured again if an outage of our own network may have shaped them."""
        for _ in range(MOST_VISITS):
            outages = await self.vantage.ready()
            try:
                measured = await self._once(name)
            except Exception as error:  # whatever a server sends, the round goes on
                self.errors += 1
                log.warning("%s: unexpected error: %r", name, error)
                return self._unmeasured(name, f"unexpected error ({type(error).__name__})")
            if await self.vantage.held_since(outages) if measured.met_silence else self.vantage.outages == outages:
                return measured
            self.prober.forget()
        return self._unmeasured(name, "our own network kept failing")

    def _unmeasured(self, name: str, reason: str | None) -> Measured:
        return Measured({**dict.fromkeys(_COLUMNS), "name": name, "time": self.clock(), "reason": reason})

    async def _once(self, text: str) -> Measured:
        row = self._unmeasured(text, None).domain
        try:
            visit = await self._best_visit(known_name(dns.name.from_text(text).labels))
        except ResolutionError as error:
            return Measured({**row, "reason": error.reason})
        place = visit.place
        servers = [
            {"name": text, "address": address, "server": _text(place.servers[address]), **vars(findings)}
            for address, findings in visit.findings.items()
        ]
        row.update(zone=_text(place.zone), ns_differ=place.ns_differ, unresolved=place.unresolved)
        if "live" not in visit.statuses:
            return Measured({**row, "reason": f"every server is {' or '.join(visit.statuses)}"}, servers)
        row["answers_ns"] = place.answers_ns
        if self.validator:
            try:
                trust = await self.validator.trust(place.zone)
                row.update(chain=trust.chain.value, chain_reason=trust.reason)
            except ResolutionError as error:
                row["chain_reason"] = error.reason
        return Measured(row, servers)

    async def _best_visit(self, name: Name) -> _Visit:
        """A resolver hides the parent's list of servers, so where it leads nowhere, we iterate after all."""
        first: _Visit | ResolutionError | None = None
        for finder in dict.fromkeys((self.finder, self.iterator)):
            try:
                visit = await self._visit(await locate(finder, name), name)
            except ResolutionError as error:
                first = first or error
                continue
            if "live" in visit.statuses:
                return visit
            first = visit
        assert first is not None
        if isinstance(first, _Visit):
            return await self._as_a_resolver_would(first, name)
        raise first

    async def _visit(self, place: Location, name: Name, recursively: bool = False) -> _Visit:
        probes = (self.prober.probe(address, name, place.zone, recursively) for address in place.servers)
        return _Visit(place, dict(zip(place.servers, await asyncio.gather(*probes), strict=True)))

    async def _as_a_resolver_would(self, visit: _Visit, name: Name) -> _Visit:
        """With no live server listed, a resolver goes on to other glue, and to servers that offer recursion."""
        lame = {address for address, found in visit.findings.items() if found.status == "lame"}
        with contextlib.suppress(ResolutionError):
            step = await self.iterator.step(name, A, Budget(avoid=frozenset(visit.findings.keys() - lame)))
            if step.records and step.server:
                place = visit.place if step.server in lame else replace(visit.place, zone=step.zone)
                names = {step.server: place.zone} | place.servers
                asked = {
                    address: names[address] for address in (sorted(lame) if step.server in lame else [step.server])
                }
                again = await self._visit(replace(place, servers=asked), name, recursively=step.server in lame)
                return _Visit(replace(place, servers=names), visit.findings | again.findings)
        return visit


def _text(name: Name) -> str:
    return name.to_text(omit_final_dot=True).lower()
