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

from ...base.errors import DnsurveyError
from ...protocol.channels import RATE_LIMITED, provider_of
from ...protocol.known_names import known_name
from ...recursion.finder import Budget, Finder
from ...recursion.iterator import IterativeFinder
from ...recursion.steps import ResolutionError
from ...recursion.validator import Chain, Validator
from .limits import PatientClient
from .locate import Location, locate
from .probes import Prober, ServerVerdicts

log = logging.getLogger(__name__)

_COLUMNS = ("zone", "reason", "ns_differ", "unresolved", "answers_ns", "chain", "chain_reason")


@dataclass
class DomainRows:
    """A row of `domains`, and its rows of `servers`."""

    domain: dict[str, Any]
    servers: list[dict[str, Any]] = field(default_factory=list)


class _Visit(NamedTuple):
    place: Location
    verdicts: dict[str, ServerVerdicts]  # by address

    @property
    def statuses(self) -> list[str]:
        return sorted({found.status for found in self.verdicts.values()})


@dataclass
class DomainProber:
    """Locates a name's servers, probes each, and follows its chain of trust."""

    finder: Finder
    iterator: IterativeFinder  # the finder itself, unless that is a resolver
    validator: Validator | None
    prober: Prober
    client: PatientClient
    clock: Callable[[], float]
    errors: int = 0

    async def measure(self, name: str) -> DomainRows:
        try:
            return await self._rows(name)
        except DnsurveyError:
            raise
        except Exception as error:  # whatever a server sends, the round goes on
            self.errors += 1
            log.warning("%s: unexpected error: %r", name, error)
            return self._unmeasured(name, f"unexpected error ({type(error).__name__})")

    def _unmeasured(self, name: str, reason: str | None) -> DomainRows:
        return DomainRows({**dict.fromkeys(_COLUMNS), "name": name, "time": self.clock(), "reason": reason})

    async def _rows(self, text: str) -> DomainRows:
        row, name = self._unmeasured(text, None).domain, known_name(dns.name.from_text(text).labels)
        try:
            visit = await self._best_visit(name)
        except ResolutionError as error:
            return DomainRows({**row, "reason": error.reason})
        place = visit.place
        servers = [
            {"name": text, "address": address, "server": _text(place.servers[address]), **vars(verdicts)}
            for address, verdicts in visit.verdicts.items()
        ]
        row.update(zone=_text(place.zone), ns_differ=place.ns_differ, unresolved=place.unresolved)
        if "live" not in visit.statuses:
            reason = RATE_LIMITED if "limited" in visit.statuses else f"every server is {' or '.join(visit.statuses)}"
            return DomainRows({**row, "reason": reason}, servers)
        row["answers_ns"] = place.answers_ns
        if self.validator:
            try:
                is_alias = any(found.alias for found in visit.verdicts.values())
                trust = await self.validator.trust_in_answer(name, A, place.zone, is_alias)
                if trust.chain is Chain.BOGUS:  # a key may roll in mid-round
                    await self.validator.check_anchors(above=name)
                row.update(chain=trust.chain.value, chain_reason=trust.reason)
            except ResolutionError as error:
                row["chain_reason"] = error.reason
        return DomainRows(row, servers)

    async def _best_visit(self, name: Name) -> _Visit:
        """A resolver hides the parent's list of servers, so where it leads nowhere, we iterate after all."""
        first: _Visit | ResolutionError | None = None
        for finder in dict.fromkeys((self.finder, self.iterator)):
            try:
                visit = await self._visit(await locate(finder, name), name)
            except ResolutionError as error:
                first = first or error
                continue
            if {"live", "limited"}.intersection(visit.statuses):
                return visit
            first = visit
        assert first is not None
        if isinstance(first, _Visit):
            return await self._as_a_resolver_would(first, name)
        raise first

    async def _visit(self, place: Location, name: Name, recursively: bool = False) -> _Visit:
        for address, server in place.servers.items():
            self.client.assign(address, provider_of(_text(server)))
        probes = (self.prober.probe(address, name, place.zone, recursively) for address in place.servers)
        return _Visit(place, dict(zip(place.servers, await asyncio.gather(*probes), strict=True)))

    async def _as_a_resolver_would(self, visit: _Visit, name: Name) -> _Visit:
        """With no live server listed, a resolver goes on to other glue, and to servers that offer recursion."""
        lame = {address for address, found in visit.verdicts.items() if found.status == "lame"}
        with contextlib.suppress(ResolutionError):
            step = await self.iterator.step(name, A, Budget(avoid=frozenset(visit.verdicts.keys() - lame)))
            if step.records and step.server:
                place = visit.place if step.server in lame else replace(visit.place, zone=step.zone)
                names = {step.server: place.zone} | place.servers
                asked = {
                    address: names[address] for address in (sorted(lame) if step.server in lame else [step.server])
                }
                again = await self._visit(replace(place, servers=asked), name, recursively=step.server in lame)
                return _Visit(replace(place, servers=names), visit.verdicts | again.verdicts)
        return visit


def _text(name: Name) -> str:
    return name.to_text(omit_final_dot=True).lower()
