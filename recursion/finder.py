"""What answers questions from a cache, and else from the network within a budget."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Container
from dataclasses import dataclass, field

import dns.flags
import dns.name
from dns.name import Name
from dns.rdatatype import AAAA, NS, A, RdataType

from ..transport.client import Client, NoAnswerError, Query
from .cache import Cache
from .joined import Joined
from .steps import Cut, LameError, ResolutionError, Step, addresses_in, read_step

MAX_ALIASES = 11  # as Unbound
MAX_QUERIES = 150
MAX_DEPTH = 5  # of look-ups for a server's address that need another server's address
_HURRIED_TRIES = 2  # at a resolver, which does its own trying


@dataclass
class Budget:
    """The work that one question may cause."""

    queries: list[int] = field(default_factory=lambda: [MAX_QUERIES])  # shared with the look-ups it starts
    servers: tuple[Name, ...] = ()  # whose addresses are being sought
    hurried: bool = False  # the asker can do without the answer, and some servers drop such questions
    avoid: frozenset[str] = frozenset()  # addresses not to ask

    def spend(self, cut: Cut) -> None:
        self.queries[0] -= 1
        if self.queries[0] < 0:
            raise ResolutionError("too many queries", cut)

    def seeking(self, server: Name) -> "Budget":
        """The same budget, for a look-up of this server's address."""
        if server in self.servers or len(self.servers) >= MAX_DEPTH:
            raise ResolutionError("the delegation loops")
        return Budget(self.queries, (*self.servers, server), hurried=False, avoid=self.avoid)


class Finder(ABC):
    """Answers questions from its cache, or else through `fetch`."""

    def __init__(self, client: Client, cache: Cache, tries: int) -> None:
        self.client, self.cache, self.tries = client, cache, tries
        self.anchored: Container[Name] | None = None  # a validator's trust anchors, once it wants signatures
        self._asking: Joined[Step] = Joined()

    @abstractmethod
    async def fetch(self, name: Name, kind: RdataType, budget: Budget) -> Step:
        """A step from the network; never a referral."""

    async def step(self, name: Name, kind: RdataType, budget: Budget | None = None) -> Step:
        """The first step of the answer, which may be an alias."""
        step = self.cache.step(name, kind)
        if step is None or (budget and step.server in budget.avoid):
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

    async def addresses_of_kind(self, server: Name, kind: RdataType, budget: Budget) -> frozenset[str]:
        return addresses_in((await self.resolve(server, kind, budget))[-1].records)

    async def addresses(self, server: Name, hurried: bool = False) -> frozenset[str]:
        """A server's IPv4 and IPv6 addresses. Some servers answer only for the first, and then those will do."""
        budget = Budget(servers=(server,), hurried=hurried)
        found = await self.addresses_of_kind(server, A, budget)
        budget.hurried |= bool(found)
        with contextlib.suppress(ResolutionError) if found else contextlib.nullcontext():
            found |= await self.addresses_of_kind(server, AAAA, budget)
        return found


class Forwarder(Finder):
    """A finder that asks a recursive resolver."""

    def __init__(self, client: Client, cache: Cache, tries: int, address: str) -> None:
        super().__init__(client, cache, tries)
        self.address = address

    async def fetch(self, name: Name, kind: RdataType, budget: Budget) -> Step:
        tries = min(self.tries, _HURRIED_TRIES) if budget.hurried else self.tries

        async def ask() -> Step:
            # CD, because a zone that fails validation is still to be measured.
            query = Query(name, kind, dns.flags.RD | dns.flags.CD, dnssec=True, hurried=budget.hurried and tries > 1)
            try:
                reply = await self.client.ask(self.address, query, tries)
                return read_step(reply.message, name, kind, dns.name.root, reply.size, recursive=True)
            except (NoAnswerError, LameError) as error:
                raise ResolutionError(f"the resolver: {error}") from None

        return await self._asking.run((name, kind, tries), ask)

    async def root_addresses(self) -> list[str]:
        """The addresses of three root servers."""
        records = (await self.step(dns.name.root, NS)).records
        servers = [record.target for rrset in records if rrset.rdtype == NS for record in rrset][:3]
        return sorted({address for server in servers for address in await self.addresses(server)})
