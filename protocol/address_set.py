"""Sets of IPv4 addresses, held as sorted ranges."""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray


class AddressSet:
    __slots__ = ("firsts", "lasts")

    def __init__(self, firsts: ArrayLike = (), lasts: ArrayLike = ()) -> None:
        """The ranges are inclusive, and may overlap and come in any order."""
        starts, ends = np.asarray(firsts, np.uint32), np.asarray(lasts, np.uint32)
        if (starts[1:] < starts[:-1]).any():
            order = np.argsort(starts)
            starts, ends = starts[order], ends[order]
        ends = np.maximum.accumulate(ends)
        begins = np.ones(len(starts), bool)
        begins[1:] = starts[1:] > ends[:-1].astype(np.int64) + 1
        self.firsts, self.lasts = starts[begins], ends[np.roll(begins, -1)]

    @classmethod
    def of(cls, ranges: Iterable[tuple[int, int]]) -> "AddressSet":
        pairs = np.fromiter(ranges, np.dtype((np.uint32, 2)))
        return cls(pairs[:, 0], pairs[:, 1])

    @classmethod
    def of_each(cls, addresses: ArrayLike) -> "AddressSet":
        return cls(addresses, addresses)

    @classmethod
    def union(cls, sets: Iterable["AddressSet"]) -> "AddressSet":
        parts = [cls(), *sets]
        return cls(np.concatenate([part.firsts for part in parts]), np.concatenate([part.lasts for part in parts]))

    @classmethod
    def from_bytes(cls, data: bytes) -> "AddressSet":
        return cls(*np.frombuffer(data, ">u4").reshape(2, -1))

    def to_bytes(self) -> bytes:
        return np.concatenate([self.firsts, self.lasts]).astype(">u4").tobytes()

    def digest(self) -> str:
        return hashlib.sha256(self.to_bytes()).hexdigest()

    def __len__(self) -> int:
        return int((self.lasts - self.firsts).sum(dtype=np.int64)) + len(self.firsts)

    def __contains__(self, address: int) -> bool:
        run = int(self.firsts.searchsorted(np.uint32(address), "right")) - 1
        return run >= 0 and address <= int(self.lasts[run])

    def __bool__(self) -> bool:
        return len(self.firsts) > 0

    def holds(self, addresses: NDArray[np.uint32]) -> NDArray[np.bool_]:
        if addresses.ndim == 1 and len(addresses) > 16 * len(self.firsts) and (addresses[1:] >= addresses[:-1]).all():
            # Finding the few ranges among the many addresses is quicker.
            edges = np.stack([addresses.searchsorted(self.firsts), addresses.searchsorted(self.lasts, "right")], 1)
            lengths = np.diff(edges.ravel(), prepend=0, append=len(addresses))
            return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
        return self.firsts.searchsorted(addresses, "right") > self.lasts.searchsorted(addresses, "left")

    def addresses(self, chunk: int = 2**20) -> Iterator[NDArray[np.uint32]]:
        """All of them in order, so many at a time."""
        before, size = self.before(), len(self)
        return (self._at(np.arange(start, min(start + chunk, size)), before) for start in range(0, size, chunk))

    def before(self) -> NDArray[np.int64]:
        """For each range, how many addresses come before it."""
        sizes = self.lasts.astype(np.int64) - self.firsts + 1
        return np.cumsum(sizes) - sizes

    def count_below(self, bounds: NDArray[np.int64]) -> NDArray[np.int64]:
        """For each bound, how many addresses lie below it."""
        whole = self.lasts.searchsorted(bounds)
        return np.append(self.before(), len(self))[whole] + (bounds - np.append(self.firsts, 2**32)[whole]).clip(0)

    def at(self, ranks: NDArray[np.int64]) -> NDArray[np.uint32]:
        """The addresses that have so many others before them."""
        return self._at(ranks, self.before())

    def _at(self, ranks: NDArray[np.int64], before: NDArray[np.int64]) -> NDArray[np.uint32]:
        run = before.searchsorted(ranks, "right") - 1
        return (self.firsts[run] + (ranks - before[run])).astype(np.uint32)

    def ranks(self, addresses: NDArray[np.uint32]) -> NDArray[np.int64]:
        """The inverse of `at`."""
        run = self.firsts.searchsorted(addresses, "right") - 1
        return self.before()[run] + (addresses - self.firsts[run])

    def __or__(self, other: "AddressSet") -> "AddressSet":
        return AddressSet.union([self, other])

    def __and__(self, other: "AddressSet") -> "AddressSet":
        return self - ~other

    def __invert__(self) -> "AddressSet":
        firsts = np.concatenate([[0], self.lasts.astype(np.int64) + 1])
        lasts = np.concatenate([self.firsts.astype(np.int64) - 1, [2**32 - 1]])
        gaps = firsts <= lasts
        return AddressSet(firsts[gaps], lasts[gaps])

    def __sub__(self, other: "AddressSet") -> "AddressSet":
        return ~(~self | other) if other else self


def among(addresses: NDArray[np.uint32], in_order: NDArray[np.uint32]) -> NDArray[np.bool_]:
    if not len(in_order):
        return np.zeros(addresses.shape, bool)
    return in_order[in_order.searchsorted(addresses).clip(max=len(in_order) - 1)] == addresses
