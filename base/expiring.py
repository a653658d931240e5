"""A mapping of bounded size whose entries expire."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Expiring(Generic[K, V]):
    """When the weights add up to more than `capacity`, the entries used least recently go."""

    __slots__ = ("_entries", "_weight", "capacity")

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._entries: OrderedDict[K, tuple[float, V, int]] = OrderedDict()
        self._weight = 0

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: K, now: float) -> V | None:
        entry = self._entries.get(key)
        if entry is None or entry[0] <= now:
            return None
        self._entries.move_to_end(key)
        return entry[1]

    def put(self, key: K, value: V, until: float, weight: int = 1) -> None:
        self.discard(key)
        self._entries[key] = (until, value, weight)
        self._weight += weight
        while self._weight > self.capacity:
            self._weight -= self._entries.popitem(last=False)[1][2]

    def discard(self, key: K) -> None:
        if entry := self._entries.pop(key, None):
            self._weight -= entry[2]
