"""The addresses to ask for a zone, in order. The zone's own word comes first, and its parent's is the fall-back."""

import random
import time
from collections.abc import AsyncGenerator, Iterable, Mapping
from dataclasses import replace

from dns.name import Name
from dns.rdatatype import AAAA, A

from ..base.expiring import Expiring
from .finder import Budget, Finder
from .steps import Cut, ResolutionError, addresses_in

_MAX_LOOKED_UP = 5  # names tried for one list of servers, against the NXNS attack
_BEFORE_THE_PARENTS = 2


class Candidates:
    """For one question. `failed` holds the addresses that failed lately, for any question."""

    def __init__(self, finder: Finder, failed: Expiring[str, bool], cut: Cut, budget: Budget) -> None:
        self.problems: list[str] = []
        self._finder, self._failed, self._cut, self._budget = finder, failed, cut, budget
        self._seen = set(budget.avoid)
        self._looked_up: set[Name] = set()

    async def listed(self) -> AsyncGenerator[str, None]:
        """Glue first; the other servers are looked up only when needed."""
        own, now = self._cut.servers, time.monotonic()
        referral = self._finder.cache.referral(self._cut.zone)
        if referral and referral.servers != own:
            # A long list of dead servers must not use up a client's patience.
            sound = (a for a in self._quickest_first(set().union(*own.values())) if not self._failed.get(a, now))
            for address in list(sound)[:_BEFORE_THE_PARENTS]:
                self._seen.add(address)
                yield address
            async for address in self._of(
                {name: glue for name, glue in referral.servers.items() if own.get(name) != glue}
            ):
                yield address
        async for address in self._of(own):
            yield address

    async def last_resorts(self, silent: Iterable[str]) -> AsyncGenerator[str, None]:
        """Glue may be out of date, and so may a server's own address record. Each stands in for the other."""
        referral = self._finder.cache.referral(self._cut.zone)
        names = {*self._cut.servers, *(referral.servers if referral else ())}
        outside = [name for name in names - self._looked_up if not name.is_subdomain(self._cut.zone)]
        async for address in self._by_name(outside, replace(self._budget, avoid=self._budget.avoid | set(silent))):
            yield address
        cached = (step for name in names for kind in (A, AAAA) if (step := self._finder.cache.step(name, kind)))
        known = addresses_in(rrset for step in cached for rrset in step.records)
        for address in self._new(known.union(*map(self._finder.cache.parents_glue, names))):
            yield address

    async def _of(self, servers: Mapping[Name, frozenset[str]]) -> AsyncGenerator[str, None]:
        for address in self._new(frozenset().union(*servers.values())):
            yield address
        async for address in self._by_name([name for name, glue in servers.items() if not glue], self._budget):
            yield address

    async def _by_name(self, names: list[Name], budget: Budget) -> AsyncGenerator[str, None]:
        """Every name's IPv4 addresses before any IPv6, since some servers drop the question for those."""
        chosen = random.sample(names, min(len(names), _MAX_LOOKED_UP))
        self._looked_up.update(chosen)
        questions = [(name, A) for name in chosen]
        for name, kind in questions:
            budget.spend(self._cut)  # even if nothing is sent: servers that name each other multiply
            try:
                found = await self._finder.addresses_of_kind(name, kind, budget.seeking(name))
            except ResolutionError as error:
                self.problems.append(error.reason)
                continue
            if kind == A:
                questions.append((name, AAAA))
            for address in self._new(found):
                yield address

    def _new(self, addresses: frozenset[str]) -> list[str]:
        fresh = self._quickest_first(addresses)
        self._seen.update(fresh)
        return fresh

    def _quickest_first(self, addresses: Iterable[str]) -> list[str]:
        """Of those not yet given. Some jitter spreads the load over servers that are about as near."""
        now, client = time.monotonic(), self._finder.client

        def cost(address: str) -> float:
            if self._failed.get(address, now):
                return 10 * client.timeout + random.random()
            unproven = ":" in address and not client.reaches(address)
            return (client.round_trip(address) or unproven * client.timeout) + random.random() * 0.05

        return sorted((address for address in addresses if address not in self._seen), key=cost)
