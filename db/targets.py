"""The addresses that a scan's order runs over: its targets less what was blocked at first, or a sample of those."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, select

from ..protocol.address_set import AddressSet
from ..protocol.permutation import Permutation
from ..protocol.sample import LastingSample
from .schema.scans import scan_targets, scans


@dataclass(frozen=True)
class Targets:
    """They were numbered in order. `holes` are the numbers of those that have since been erased."""

    allowed: AddressSet
    holes: AddressSet = field(default_factory=AddressSet)
    sample: LastingSample | None = None

    @classmethod
    def read(cls, connection: Connection, scan_id: int) -> "Targets":
        rows = select(scan_targets, scans.c.sample, scans.c.seed).join(scans)
        row = connection.execute(rows.where(scans.c.id == scan_id)).one()
        sample = LastingSample(row.sample, row.seed) if row.sample else None
        return cls(AddressSet.from_bytes(row.allowed), AddressSet.from_bytes(row.holes or b""), sample)

    def store(self, connection: Connection, scan_id: int) -> None:
        row = {"scan_id": scan_id, "allowed": self.allowed.to_bytes(), "holes": self.holes.to_bytes() or None}
        connection.execute(scan_targets.insert().prefix_with("OR REPLACE"), row)

    @cached_property
    def _numbered(self) -> AddressSet:
        """The addresses or, of a sample, the places."""
        return self.sample.places_in(self.allowed) if self.sample else self.allowed

    @property
    def total(self) -> int:
        return len(self._numbered) + len(self.holes)

    @property
    def share(self) -> float:
        """Of the allowed addresses, those that are targets."""
        return len(self._numbered) / max(1, len(self.allowed)) if self.sample else 1

    def order(self, scan: Any) -> Permutation:
        """By the seed and the shard of a scan, stored or planned."""
        places = self.sample.places if self.sample else None
        return Permutation(self._numbered, scan.seed, scan.shard, scan.shards, self.holes, places)

    def among(self, addresses: AddressSet) -> Iterator[NDArray[np.uint32]]:
        """The targets among these, some at a time."""
        own = self.allowed & addresses
        return self.sample.addresses_at(self.sample.places_in(own)) if self.sample else own.addresses()

    def without(self, addresses: AddressSet) -> "Targets":
        erased = replace(self, allowed=self.allowed & addresses)._numbered
        holes = self.holes | _corresponding(erased, self._numbered, self._numbers())
        return replace(self, allowed=self.allowed - addresses, holes=holes)

    def with_holes(self, holes: AddressSet) -> "Targets":
        erased = _corresponding(holes - self.holes, self._numbers(), self._numbered)
        if self.sample:
            erased = AddressSet.union(map(AddressSet.of_each, self.sample.addresses_at(erased)))
        return self.without(erased)

    def may_have_held(self, address: int) -> bool:
        """Whether targets were erased between the two that now stand where the address would."""
        own = np.array([address], np.uint32)
        if address in self.allowed or not self.holes or (self.sample and not self.sample.holds(own)[0]):
            return False
        rank = self._numbered.count_below((self.sample.places.of(own) if self.sample else own).astype(np.int64))[0]
        below = int(self._numbers().at(np.array([rank - 1]))[0]) if rank else -1
        return below + 1 in self.holes if below + 1 < self.total else False

    def _numbers(self) -> AddressSet:
        return AddressSet([0], [self.total - 1]) - self.holes


def _corresponding(part: AddressSet, whole: AddressSet, other: AddressSet) -> AddressSet:
    """The ranges of `other` that stand where `part` stands in `whole`. Both wholes are of one size."""
    return AddressSet(other.at(whole.ranks(part.firsts)), other.at(whole.ranks(part.lasts)))
