"""Which addresses some scans probed. It is worked out from their order, since silent targets leave no row."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, Row

from ..protocol.address_set import AddressSet
from ..protocol.outcomes import Exclusion
from .runs import runs_of
from .scans import journal_of, unreachable_of
from .schema.scans import exclusions, stretches
from .targets import Targets

Addresses = NDArray[np.uint32]

NEGLIGIBLE = 0.01  # a chance of having been left out, for which leaving an address out of a figure would do more harm


class Unrecorded(NamedTuple):
    """Release 1.0.0 counted the targets that it skipped or failed to send to, but did not record which they were."""

    skipped: int
    failed: int
    stop: int  # they lie before this position


def unrecorded(connection: Connection, scan: Row[Any]) -> Unrecorded:
    skipped = failed = passed = stop = 0
    for run in (run for run in runs_of(connection, scan.id) if run.version == "1.0.0"):
        sent, own_skipped, own_failed = (run.counters.get(name, 0) for name in ("sent", "skipped", "send_failures"))
        skipped, failed, passed = skipped + own_skipped, failed + own_failed, passed + sent + own_skipped + own_failed
        stop = passed if own_skipped or own_failed else stop
    return Unrecorded(skipped, failed, min(stop, scan.position))


class ScanOrder:
    """One scan's targets, and which of them it left out."""

    def __init__(self, connection: Connection, scan: Row[Any]) -> None:
        self.scan, self.targets = scan, Targets.read(connection, scan.id)
        self.allowed, self.permutation = self.targets.allowed, self.targets.order(scan)
        rows = journal_of(connection, exclusions, scan.id)
        self.opt_outs = [(row, AddressSet.from_bytes(row.addresses)) for row in rows if row.reason == Exclusion.OPT_OUT]
        self.unreachable = unreachable_of(connection, scan.id, self.permutation)
        self.unrecorded = unrecorded(connection, scan)

    @cached_property
    def blocked(self) -> AddressSet:
        return AddressSet.union(blocked for _, blocked in self.opt_outs)

    @property
    def identity(self) -> tuple[str, int, float | None]:
        """Equal for scans that have one order, of which each may take a shard."""
        return self.scan.allowed_digest, self.scan.seed, self.scan.sample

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
        """Where every allowed address had its turn, only the few that were left out need their positions."""
        found = self.allowed.holds(addresses)
        is_whole = self.scan.position == self.targets.total and not self.targets.sample
        unsure = ((self.blocked | self.unreachable) & self.allowed).holds(addresses) if is_whole else found.copy()
        positions = self.permutation.positions(own := addresses[unsure])
        found[unsure] = self.is_passed(positions) & ~self.is_opted_out(own, positions) & ~self.unreachable.holds(own)
        return found

    @cached_property
    def _are_skips_blocked(self) -> bool:
        """Whether the opt-outs that a later run recorded are enough to explain the unrecorded skips."""
        positions = (self.permutation.positions(addresses) for addresses in self.targets.among(self.blocked))
        return (
            sum(int(((own >= 0) & (own < self.unrecorded.stop)).sum()) for own in positions) >= self.unrecorded.skipped
        )

    def is_uncertain(self, addresses: Addresses, least_chance: float = 0) -> NDArray[np.bool_]:
        """Whether each address may have got no probe, with more than this chance, though nothing says so."""
        skipped, failed, stop = self.unrecorded
        if not stop:
            return np.zeros(len(addresses), bool)
        positions = self.permutation.positions(addresses)
        anywhere = failed + (0 if self._are_skips_blocked else skipped)
        may_be_left_out = (anywhere > least_chance * stop) | (self.blocked.holds(addresses) & (skipped > 0))
        return (positions >= 0) & (positions < stop) & may_be_left_out

    def left_out(self) -> Counter[str]:
        """How many targets before the checkpoint got no probe or are forgotten, by reason."""
        counts = Counter(opted_out=self.unrecorded.skipped, unreachable=self.unrecorded.failed)
        for addresses in self.targets.among(self.unreachable | self.blocked):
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

    def surely_holds(self, addresses: Addresses) -> NDArray[np.bool_]:
        found = np.zeros(len(addresses), bool)
        for order in self.orders:
            found |= order.probed(addresses) & ~order.is_uncertain(addresses, NEGLIGIBLE)
        return found

    def opted_out(self, addresses: Addresses) -> NDArray[np.bool_]:
        return AddressSet.union(order.blocked for order in self.orders).holds(addresses)

    def left_out(self) -> Counter[str]:
        counts = Counter(opted_out=0, unreachable=0, erased=0)
        for order in self.orders:
            counts.update(order.left_out())
        return counts


class SendingTimes:
    """When a scan last sent to each target in its order, by the scanner's clock. A stretch is taken to be even."""

    def __init__(self, connection: Connection, scan: Row[Any]) -> None:
        self._connection, self._scan = connection, scan
        self._order = Targets.read(connection, scan.id).order(scan)

    @cached_property
    def _rows(self) -> list[Row[Any]]:
        return journal_of(self._connection, stretches, self._scan.id)

    @cached_property
    def _stretches(self) -> NDArray[np.float64]:
        """Those that no later one repeats, in order: start, stop, when it started, and the seconds for a target."""
        rows, repeated_from = [], self._order.size
        for row in reversed(self._rows):
            if row.start < min(row.stop, repeated_from):
                rows.append((row.start, row.stop, row.started, (row.ended - row.started) / (row.stop - row.start)))
                repeated_from = row.start
        return np.array([(-1, -1, np.nan, np.nan), *reversed(rows)])

    def turns(self, targets: Addresses) -> NDArray[np.int64]:
        """How often each target's turn came, which is more than once where the scan went back."""
        positions, rows = self._order.positions(targets), self._rows
        begun, ended = (np.sort([getattr(row, end) for row in rows]) for end in ("start", "stop"))
        return begun.searchsorted(positions, "right") - ended.searchsorted(positions, "right")

    def of(self, targets: Addresses) -> NDArray[np.float64]:
        """NaN where no stretch holds the target."""
        positions = self._order.positions(targets)
        start, stop, started, pace = self._stretches[self._stretches[:, 0].searchsorted(positions, "right") - 1].T
        return np.where(positions < stop, started + pace * (positions - start), np.nan)
