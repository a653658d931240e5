"""Explicit pools: which requesters have answered challenges in a chain that another one began."""

import math
import sys

from ..base.expiring import Expiring


class KnownPools:
    """Pairs of marks: a chain's first requester, and one that has answered a challenge in such a chain."""

    __slots__ = ("_lifetime", "_pairs")

    def __init__(self, capacity: int = sys.maxsize, lifetime: float = math.inf) -> None:
        self._pairs: Expiring[int, bool] = Expiring(capacity)
        self._lifetime = lifetime

    def __len__(self) -> int:
        return len(self._pairs)

    def learn(self, first: int, member: int, now: float) -> None:
        self._pairs.put(first << 32 | member, True, now + self._lifetime)

    def holds(self, first: int, member: int, now: float) -> bool:
        """Whether `member` is known to share a pool with `first`."""
        return self._pairs.get(first << 32 | member, now) is not None


class LastingPools(set[int]):
    """The same for a replay, which forgets nothing."""

    def learn(self, first: int, member: int, now: float) -> None:
        self.add(first << 32 | member)

    def holds(self, first: int, member: int, now: float) -> bool:
        return first << 32 | member in self


class ExpiringPools(dict[int, float]):
    """The same for a replay that forgets as KnownPools does. Chains have no times, so it is told the `time`."""

    def __init__(self, lifetime: float) -> None:
        self.lifetime, self.time = lifetime, 0.0

    def learn(self, first: int, member: int, now: float) -> None:
        self[first << 32 | member] = self.time + self.lifetime

    def holds(self, first: int, member: int, now: float) -> bool:
        return self.get(first << 32 | member, 0) > self.time
