"""Follows referrals from the root (RFC 1034 section 5.3.3), or leaves that to a resolver."""

import asyncio
import random
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass, field

import dns.flags
import dns.name
from dns.name import Name
from dns.rdatatype import AAAA, DS, NS, A, RdataType

from ..base.expiring import Expiring
from ..transport.client import Client, Failure, NoAnswerError, Query
from .cache import Cache
from .joined import Joined
from .steps import Cut, LameError, Outcome, ResolutionError, Step, addresses_in, read_step

MAX_ALIASES = 11  # as Unbound
MAX_QUERIES = 150
MAX_DEPTH = 5  # of look-ups for a server's address that need another server's address
_MAX_GLUELESS = 5  # names tried for one delegation, against the NXNS attack
_RETRIED = (Failure.SILENT, Failure.LOCAL, Failure.NO_ROUTE)


@dataclass
class Budget:
    """The work that one question may cause."""

    queries: list[int] = field(default_factory=lambda: [MAX_QUERIES])  # shared with the look-ups it starts
    servers: tuple[Name, ...] = ()  # whose addresses are being sought

    def spend(self, cut: Cut) -> None:
        self.queries[0] -= 1
        if self.queries[0] < 0:
            raise ResolutionError("too many queries", cut)

    def seeking(self, server: Name) -> "Budget":
        """The same budget, for a look-up of this server's address."""
        if server in self.servers or len(self.servers) >= MAX_DEPTH:
            raise ResolutionError("the delegation loops")
        return Budget(self.queries, (*self.servers, server))


class Finder(ABC):
    """Answers questions from its cache, or else through `fetch`."""

    def __init__(self, client: Client, cache: Cache, tries: int) -> None:
        self.client, self.cache, self.tries = client, cache, tries
        self._asking: Joined[Step] = Joined()

    @abstractmethod
    async def fetch(self, name: Name, kind: RdataType, budget: Budget) -> Step:
        """A step from the network; never a referral."""

    async def step(self, name: Name, kind: RdataType, budget: Budget | None = None) -> Step:
        """The first step of the answer, which may be an alias."""
        step = self.cache.step(name, kind)
        if step is None:
            step = await self.fetch(name, kind, budget or Budget())
            self.cache.put_step(name, kind, step)
        return step

    async def resolve(self, name: Name, kind: RdataType, budget: Budget | None = None) -> list[Step]:
        """The aliases on the way, then the end."""
        budget = budget or Budget()
        steps = [await self.step(name, kind, budget)]
        while target := steps[-1].target:
            if len(steps) > MAX_ALIASES:
                raise ResolutionError("the aliases loop or are too many")
            steps.append(await self.step(target, kind, budget))
        return steps

    async def addresses(self, server: Name, budget: Budget | None = None) -> frozenset[str]:
        """A server's IPv4 and IPv6 addresses. One family may fail if the other gives some."""
        budget = (budget or Budget()).seeking(server)
        found = await asyncio.gather(
            *(self.resolve(server, kind, budget) for kind in (A, AAAA)), return_exceptions=True
        )
        addresses = addresses_in(rrset for steps in found if isinstance(steps, list) for rrset in steps[-1].records)
        for error in found:
            if isinstance(error, BaseException) and not (addresses and isinstance(error, ResolutionError)):
                raise error
        return addresses


class Forwarder(Finder):
    """A finder that asks a recursive resolver."""

    def __init__(self, client: Client, cache: Cache, tries: int, address: str) -> None:
        super().__init__(client, cache, tries)
        self.address = address

    async def fetch(self, name: Name, kind: RdataType, budget: Budget) -> Step:
        async def ask() -> Step:
            # CD, because a zone that fails validation is still to be measured.
            query = Query(name, kind, dns.flags.RD | dns.flags.CD, dnssec=True)
            try:
                reply = await self.client.ask(self.address, query, self.tries)
                return read_step(reply.message, name, kind, dns.name.root, reply.size, recursive=True)
            except (NoAnswerError, LameError) as error:
                raise ResolutionError(f"the resolver: {error}") from None

        return await self._asking.run((name, kind), ask)

    async def root_addresses(self) -> list[str]:
        """The addresses of three root servers."""
        records = (await self.step(dns.name.root, NS)).records
        servers = [record.target for rrset in records if rrset.rdtype == NS for record in rrset][:3]
        return sorted(set().union(*await asyncio.gather(*map(self.addresses, servers))))


class Iterator(Finder):
    """A finder that follows referrals from the root.

    `trusts_children` lets a zone's answers change its cached servers, as a resolver's cache does.
    """

    def __init__(self, client: Client, cache: Cache, tries: int, trusts_children: bool = False) -> None:
        super().__init__(client, cache, tries)
        self._trusts_children = trusts_children
        self._seconds: Expiring[str, float] = Expiring(20_000)

    async def fetch(self, name: Name, kind: RdataType, budget: Budget) -> Step:
        # A DS record lives in the parent.
        cut = self.cache.closest_cut(name.parent() if kind == DS and len(name) > 1 else name)
        while True:  # each referral is at least a label longer than the last
            step = await self.consult(cut, name, kind, budget)
            if step.outcome is not Outcome.REFERRAL:
                if step.cut and self._trusts_children:
                    self.cache.put_own_word(step.cut)
                return step
            assert step.cut is not None
            cut = step.cut
            self.cache.put_referral(cut)

    async def consult(self, cut: Cut, name: Name, kind: RdataType, budget: Budget) -> Step:
        """The step from the first of the zone's servers that gives one. Silent servers are tried again."""
        problems: list[str] = []
        silent: list[str] = []

        async def attempt(address: str) -> Step | None:
            budget.spend(cut)
            try:
                return await self.exchange(address, cut, name, kind)
            except (NoAnswerError, LameError) as error:
                problems.append(str(error) if isinstance(error, NoAnswerError) else f"lame ({error})")
                if isinstance(error, NoAnswerError) and error.failure in _RETRIED and self.client.reaches(address):
                    silent.append(address)
                self._seconds.put(address, 10 * self.client.timeout, time.monotonic() + 60)
                return None

        async with aclosing(self._candidates(cut, budget, problems)) as candidates:
            async for address in candidates:
                if step := await attempt(address):
                    return step
        for _ in range(self.tries - 1):
            again, silent = silent, []
            for address in again:
                if step := await attempt(address):
                    return step
        raise ResolutionError(max(problems, key=problems.count, default="no server has an address"), cut)

    async def exchange(self, address: str, cut: Cut, name: Name, kind: RdataType) -> Step:
        """One try at one server. Duplicates are joined, which also denies an attacker the birthday bound."""
        return await self._asking.run((address, cut.zone, name, kind), lambda: self.ask(address, cut, name, kind))

    async def ask(self, address: str, cut: Cut, name: Name, kind: RdataType, tcp: bool = False) -> Step:
        """One server's step, from a query that is shared with no other caller."""
        reply = await self.client.ask(address, Query(name, kind, dnssec=True, zone=cut.zone), tcp=tcp)
        self._seconds.put(address, reply.seconds, time.monotonic() + 600)
        return read_step(reply.message, name, kind, cut.zone, reply.size)

    async def _candidates(self, cut: Cut, budget: Budget, problems: list[str]) -> AsyncGenerator[str, None]:
        """Glue first; the other servers are looked up only when needed."""
        tried = set().union(*cut.servers.values())
        for address in self._quickest_first(tried):
            yield address
        glueless = [server for server, glue in cut.servers.items() if not glue]
        for server in random.sample(glueless, min(len(glueless), _MAX_GLUELESS)):
            budget.spend(cut)  # even if nothing is sent: servers that name each other multiply
            try:
                found = await self.addresses(server, budget) - tried
            except ResolutionError as error:
                problems.append(error.reason)
                continue
            tried |= found
            for address in self._quickest_first(found):
                yield address

    def _quickest_first(self, addresses: set[str] | frozenset[str]) -> list[str]:
        """With some jitter, which spreads the load over servers that are about as near."""
        now = time.monotonic()

        def cost(address: str) -> float:
            unproven = not self.client.reaches(address) and ":" in address
            return (self._seconds.get(address, now) or unproven * self.client.timeout) + random.random() * 0.05

        return sorted(addresses, key=cost)
