"""Open resolvers that the scan has found, and can ask again to learn about its path and its misses."""

import random
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from ....protocol.address_set import AddressSet
from ....protocol.recall import SILENT
from .silence import Earliness, cut_off

MOST_CHECKS = 6  # to one address
KEPT = 500
REST = 0.25  # between two questions to one resolver, which may limit each client
WITNESSES = 8
LEAST_SHUNNING = 3  # resolvers


@dataclass(eq=False, slots=True)
class KnownResolver:
    address: int
    upstream: int
    asked_at: float
    is_open: bool = True  # else its reply only showed that it reached the probe server
    failure: int | None = None  # the group of its latest check, unless that was answered
    calm_failures: int = 0  # in a row

    @property
    def has_gone(self) -> bool:
        return self.calm_failures >= 2


class KnownResolvers:
    """A fair draw of the latest finds. The newest alone would leave out an upstream that has begun to fail."""

    def __init__(self, chance: random.Random) -> None:
        self.resolvers: list[KnownResolver] = []
        self.checks: Counter[int] = Counter()  # by address
        self.failing: dict[int, KnownResolver] = {}  # by address
        self.spared: set[int] = set()  # addresses that are asked nothing more
        self.has_answered = False  # some check; until then, they may just answer each client once
        self._chance, self._seen = chance, 0
        self._suspects: deque[int | None] = deque(maxlen=8)
        self._failing_upstreams: set[int] = set()  # the latest check through them failed

    def add(self, resolver: KnownResolver) -> None:
        if resolver.address in self.spared:
            return
        self._seen += 1
        if len(self.resolvers) < KEPT:
            self.resolvers.append(resolver)
        elif (place := self._chance.randrange(self._seen)) < KEPT:
            self.resolvers[place] = resolver

    def begin_block(self) -> None:
        self.resolvers = [resolver for resolver in self.resolvers if self.may_ask(resolver) and not resolver.has_gone]
        self.checks = Counter({resolver.address: self.checks[resolver.address] for resolver in self.resolvers})
        self._seen, self.failing = len(self.resolvers), {}

    def block(self, addresses: AddressSet) -> None:
        self.resolvers = [resolver for resolver in self.resolvers if resolver.address not in addresses]
        self.failing = {address: own for address, own in self.failing.items() if address not in addresses}

    def may_ask(self, resolver: KnownResolver) -> bool:
        return self.checks[resolver.address] < MOST_CHECKS and resolver.address not in self.spared

    def spare(self, addresses: set[int]) -> None:
        if new := addresses - self.spared:
            self.spared |= new
            self.resolvers = [resolver for resolver in self.resolvers if resolver.address not in new]

    def note(self, resolver: KnownResolver, failure: int | None, is_calm: bool) -> None:
        resolver.failure = failure
        if failure is None:
            resolver.calm_failures, self.has_answered = 0, True
            self.failing.pop(resolver.address, None)
            self._failing_upstreams.discard(resolver.upstream)
        else:
            resolver.calm_failures += is_calm
            self.failing[resolver.address] = resolver
            self._failing_upstreams.add(resolver.upstream)

    def suspect(self, upstream: int) -> None:
        """An upstream that loses most probes has few known resolvers, so it gets some more controls than its share."""
        if upstream not in self._suspects:
            self._suspects += [upstream, None, upstream, None]

    def choices(self, preferred: Sequence[KnownResolver]) -> Iterator[Sequence[KnownResolver]]:
        """Where to look for the next control."""
        if self._suspects and (upstream := self._suspects.popleft()) is not None:
            yield [resolver for resolver in self.resolvers if resolver.upstream == upstream]
        yield from (preferred, self.resolvers)

    def for_control(self, among: Sequence[KnownResolver], now: float) -> KnownResolver | None:
        """Each keeps two checks back, which will tell whether it has gone."""
        for resolver in self._some(among):
            is_spare = self.checks[resolver.address] < MOST_CHECKS - 2 and not resolver.has_gone
            if is_spare and self.may_ask(resolver) and resolver.is_open and now - resolver.asked_at > REST:
                return resolver
        return None

    def for_path(self) -> KnownResolver | None:
        """The likeliest to answer. Only here may a resolver get more than MOST_CHECKS, if all have had those."""

        def doubt(resolver: KnownResolver) -> tuple[bool, bool, bool, float]:
            is_behind_failure = resolver.upstream in self._failing_upstreams
            return not self.may_ask(resolver), resolver.failure is not None, is_behind_failure, resolver.asked_at

        best = min(self._some(self.resolvers), key=doubt, default=None)
        return min(self.resolvers, key=doubt) if best and not self.may_ask(best) else best

    def behind(self, upstreams: Iterable[int], each: int) -> list[KnownResolver]:
        """For each upstream, the resolvers that have been asked least."""
        members: dict[int, list[KnownResolver]] = {upstream: [] for upstream in upstreams}
        for resolver in sorted(self.resolvers, key=lambda own: self.checks[own.address]):
            if resolver.upstream in members and resolver.is_open and self.may_ask(resolver):
                members[resolver.upstream].append(resolver)
        return [resolver for own in members.values() for resolver in own[:each]]

    def largest_upstreams(self) -> list[int]:
        sizes = Counter(resolver.upstream for resolver in self.resolvers)
        return [upstream for upstream, size in sizes.most_common(WITNESSES) if size > 1]

    def shunning_upstreams(self, telling: set[int], earliness: Mapping[int, Earliness]) -> set[int]:
        """A resolver that has gone, or that turns us away by itself, leaves its upstream answering for others.

        One failure is enough if its group is `telling`.
        """
        failing = [r for r in self.failing.values() if r.calm_failures and r.upstream in self._failing_upstreams]
        behind = Counter(resolver.upstream for resolver in failing)
        shunning = {r.upstream for r in failing if behind[r.upstream] >= LEAST_SHUNNING - (r.failure != SILENT)}
        shunning |= {r.upstream for r in failing if r.failure in telling}
        shunning |= cut_off({mark: earliness[mark] for mark in behind if mark in earliness})
        return shunning if self.has_answered else set()

    def _some(self, among: Sequence[KnownResolver]) -> list[KnownResolver]:
        return self._chance.choices(among, k=8) if among else []
