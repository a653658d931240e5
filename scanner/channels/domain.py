"""Everything measured about one listed name."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import dns.name

from ...recursion.iterator import Finder
from ...recursion.steps import ResolutionError
from ...recursion.validator import Validator
from ...transport.client import Failure
from .locate import locate
from .probes import Prober
from .vantage import Vantage

_COLUMNS = ("zone", "reason", "ns_differ", "unresolved", "chain", "chain_reason")
_SILENCES = (Failure.SILENT, Failure.NO_ROUTE, Failure.LOCAL, Failure.TRUNCATED, "silent", "in a row", "drops EDNS")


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
        )


@dataclass(frozen=True)
class Surveyor:
    """Locates a name's servers, probes each, and follows its chain of trust."""

    finder: Finder
    validator: Validator | None
    prober: Prober
    vantage: Vantage
    clock: Callable[[], float]

    async def measure(self, name: str) -> Measured:
        """The name's rows, measured again if an outage of our own network may have shaped them."""
        while True:  # an outage that lasts ends the run
            outages = await self.vantage.ready()
            measured = await self._once(name)
            if await self.vantage.held_since(outages) if measured.met_silence else self.vantage.outages == outages:
                return measured
            self.prober.forget()

    async def _once(self, text: str) -> Measured:
        name, row = dns.name.from_text(text), {**dict.fromkeys(_COLUMNS), "name": text, "time": self.clock()}
        try:
            place = await locate(self.finder, name)
        except ResolutionError as error:
            return Measured({**row, "reason": error.reason})
        found = await asyncio.gather(*(self.prober.probe(address, name, place.zone) for address in place.servers))
        servers = [
            {"name": text, "address": address, "server": _text(server), **vars(findings)}
            for (address, server), findings in zip(place.servers.items(), found, strict=True)
        ]
        row.update(zone=_text(place.zone), ns_differ=place.ns_differ, unresolved=place.unresolved)
        statuses = sorted({findings.status for findings in found})
        if "live" not in statuses:
            row["reason"] = f"every server is {' or '.join(statuses)}"
        elif self.validator:
            try:
                trust = await self.validator.trust(place.zone)
                row.update(chain=trust.chain.value, chain_reason=trust.reason)
            except ResolutionError as error:
                row["chain_reason"] = error.reason
        return Measured(row, servers)


def _text(name: dns.name.Name) -> str:
    return name.to_text(omit_final_dot=True).lower()
