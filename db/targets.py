"""The addresses that a scan's order runs over: its targets, less what was blocked when it began."""

from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection, Row, select

from ..protocol.address_set import AddressSet
from ..protocol.permutation import Permutation
from .schema.scans import scan_targets


class Targets(NamedTuple):
    """The targets were numbered in address order. `holes` are the numbers of those that have since been erased."""

    allowed: AddressSet
    holes: AddressSet = AddressSet()

    @classmethod
    def read(cls, connection: Connection, scan_id: int) -> "Targets":
        row = connection.execute(select(scan_targets).where(scan_targets.c.scan_id == scan_id)).one()
        return cls(AddressSet.from_bytes(row.allowed), AddressSet.from_bytes(row.holes or b""))

    def store(self, connection: Connection, scan_id: int) -> None:
        row = {"scan_id": scan_id, "allowed": self.allowed.to_bytes(), "holes": self.holes.to_bytes() or None}
        connection.execute(scan_targets.insert().prefix_with("OR REPLACE"), row)

    @property
    def total(self) -> int:
        return len(self.allowed) + len(self.holes)

    def order(self, scan: Row[Any]) -> Permutation:
        return Permutation(self.allowed, scan.seed, scan.shard, scan.shards, self.holes)

    def without(self, addresses: AddressSet) -> "Targets":
        erased = self.allowed & addresses
        return Targets(self.allowed - erased, self.holes | _corresponding(erased, self.allowed, self._numbers()))

    def with_holes(self, holes: AddressSet) -> "Targets":
        return self.without(_corresponding(holes - self.holes, self._numbers(), self.allowed))

    def may_have_held(self, address: int) -> bool:
        """Whether targets were erased between the two that now stand on either side of the address."""
        rank = len(self.allowed & AddressSet([0], [address]))
        if address in self.allowed or not self.holes:
            return False
        numbers = self._numbers()
        below = int(numbers.at(np.array([rank - 1]))[0]) if rank else -1
        return below + 1 in self.holes if below + 1 < self.total else False

    def _numbers(self) -> AddressSet:
        return AddressSet([0], [self.total - 1]) - self.holes


def _corresponding(part: AddressSet, whole: AddressSet, other: AddressSet) -> AddressSet:
    """The ranges of `other` that stand where `part` stands in `whole`. Both wholes are of one size."""
    return AddressSet(other.at(whole.ranks(part.firsts)), other.at(whole.ranks(part.lasts)))
