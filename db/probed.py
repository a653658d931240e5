"""Which addresses some scans probed. It is worked out from their order, since silent targets leave no row."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, Row

from ..protocol.address_set import AddressSet
from ..protocol.outcomes import Exclusion
from .scans import journal_of, unreachable_of
from .schema.scans import exclusions
from .targets import Targets

Addresses = NDArray[np.uint32]


class ScanOrder:
    """One scan's targets, and which of them it left out."""

    def __init__(self, connection: Connection, scan: Row[Any]) -> None:
        self.scan, self.targets = scan, Targets.read(connection, scan.id)
        self.allowed, self.permutation = self.targets.allowed, self.targets.order(scan)
        rows = journal_of(connection, exclusions, scan.id)
        self.opt_outs = [(row, AddressSet.from_bytes(row.addresses)) for row in rows if row.reason == Exclusion.OPT_OUT]
        self.unreachable = unreachable_of(connection, scan.id, self.permutation)

    @property
    def blocked(self) -> AddressSet:
        return AddressSet.union(blocked for _, blocked in self.opt_outs)

    def position_of(self, address: int) -> int:
        """Or -1, if the address is not in this shard."""
        return int(self.permutation.positions(np.array([address], np.uint32))[0])

    def is_passed(self, positions: NDArray[np.int64]) -> NDArray[np.bool_]:
        return (positions >= 0) & (positions < self.scan.position)

    def is_opted_out(self, addresses: Addresses, positions: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Whether each address was blocked before its turn came."""
        found = np.zeros(len(addresses), bool)
        for row, blocked in self.opt_outs:
            found |= blocked.holds(addresses) & (positions >= row.position)
        return found

    def probed(self, addresses: Addresses) -> NDArray[np.bool_]:
        positions = self.permutation.positions(addresses)
        return self.is_passed(positions) & ~self.is_opted_out(addresses, positions) & ~self.unreachable.holds(addresses)

    def left_out(self) -> Counter[str]:
        """How many targets before the checkpoint got no probe or are forgotten, by reason."""
        counts = Counter(opted_out=0, unreachable=0)
        candidates = (self.unreachable | self.blocked) & self.allowed
        for addresses in candidates.addresses():
            positions = self.permutation.positions(addresses)
            passed, opted_out = self.is_passed(positions), self.is_opted_out(addresses, positions)
            counts["opted_out"] += int((passed & opted_out).sum())
            counts["unreachable"] += int((passed & ~opted_out & self.unreachable.holds(addresses)).sum())
        counts["erased"] = self.permutation.holes_before(self.scan.position)
        return counts


class Probed:
    def __init__(self, connection: Connection, scans: Sequence[Row[Any]]) -> None:
        self.orders = [ScanOrder(connection, scan) for scan in scans]

    def in_range(self, addresses: Addresses) -> NDArray[np.bool_]:
        """Whether each address is among those that a scan drew its targets from."""
        found = np.zeros(len(addresses), bool)
        for order in self.orders:
            found |= order.allowed.holds(addresses)
        return found

    def holds(self, addresses: Addresses) -> NDArray[np.bool_]:
        found = np.zeros(len(addresses), bool)
        for order in self.orders:
            found |= order.probed(addresses)
        return found

    def left_out(self) -> Counter[str]:
        counts = Counter(opted_out=0, unreachable=0, erased=0)
        for order in self.orders:
            counts.update(order.left_out())
        return counts
