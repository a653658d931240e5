"""A mapping of bounded size whose entries expire."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Expiring(Generic[K, V]):
    """A mapping whose entries expire. When their weights pass `capacity`, those used least recently go."""

    __slots__ = ("_entries", "_weight", "capacity")

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        # Expiry, value and weight. A plain tuple, since the servers store one for many a packet.
        self._entries: OrderedDict[K, tuple[float, V, int]] = OrderedDict()
        self._weight = 0

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: K, now: float) -> V | None:
        """The value, or None if it is absent or has expired by `now`."""
        entry = self._entries.get(key)
        if entry is None:
            return None
        until, value, _ = entry
        if until <= now:
            return None
        self._entries.move_to_end(key)
        return value

    def put(self, key: K, value: V, until: float, weight: int = 1) -> None:
        self.discard(key)
        self._entries[key] = (until, value, weight)
        self._weight += weight
        while self._weight > self.capacity:
            _, (_, _, freed) = self._entries.popitem(last=False)
            self._weight -= freed

    def discard(self, key: K) -> None:
        if entry := self._entries.pop(key, None):
            _, _, freed = entry
            self._weight -= freed
