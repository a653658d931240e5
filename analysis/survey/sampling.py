"""How much of its range a survey probed, and how many open resolvers the whole range then holds.

A scan's order is random, so any start of it, and any shard, is a simple random sample of the range. --sample takes
the same share of every /16, which is at least as exact. A survey whose scans had different ranges is split into strata,
each with one chance of being probed.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ...db.probed import Addresses, Probed, ScanOrder
from ...protocol.address_set import AddressSet
from ..views.intervals import Interval, wilson


class Draw(NamedTuple):
    """The scans of one order: they probed so much of a sample, which without --sample is the whole range."""

    seed: int | None  # of a lasting sample. Those of one seed lie inside each other.
    share: float
    progress: float


class Stratum(NamedTuple):
    addresses: AddressSet
    draws: tuple[Draw, ...]

    @property
    def sampled(self) -> float:
        """An address is missed only if every draw misses it."""
        if len(self.draws) == 1:
            return self.draws[0].share * self.draws[0].progress
        missed = math.prod(1 - draw.progress for draw in self.draws if draw.seed is None)
        for seed in {draw.seed for draw in self.draws} - {None}:
            nested = [draw for draw in self.draws if draw.seed == seed]
            edges = sorted({0, 1, *(draw.share for draw in nested)})
            missed *= sum(
                (high - low) * math.prod(1 - draw.progress for draw in nested if draw.share >= high)
                for low, high in itertools.pairwise(edges)
            )
        return 1 - missed


class Sample:
    def __init__(self, probed: Probed) -> None:
        self.probed = probed
        sharing_an_order: dict[object, list[ScanOrder]] = defaultdict(list)
        for order in probed.orders:
            sharing_an_order[order.identity].append(order)
        self._strata: list[Stratum] = []
        for orders in sharing_an_order.values():
            scan, blocked = orders[0].scan, AddressSet.union(order.blocked for order in orders)
            draw = Draw(scan.seed if scan.sample else None, orders[0].targets.share, _share_probed(orders))
            self._add(orders[0].allowed - blocked, draw)
        self.range_size = sum(len(stratum.addresses) for stratum in self._strata)

    def _add(self, addresses: AddressSet, draw: Draw) -> None:
        strata = [Stratum(addresses - AddressSet.union(old.addresses for old in self._strata), (draw,))]
        for old in self._strata:
            strata.append(Stratum(old.addresses - addresses, old.draws))
            strata.append(Stratum(old.addresses & addresses, (*old.draws, draw)))
        self._strata = [stratum for stratum in strata if stratum.addresses]

    @property
    def is_whole(self) -> bool:
        return all(stratum.sampled == 1 for stratum in self._strata)

    @property
    def sampled(self) -> float:
        return 1 if self.is_whole else sum(len(s.addresses) * s.sampled for s in self._strata) / self.range_size

    @property
    def is_even(self) -> bool:
        """Whether all addresses had about the same chance, so that the sample's shares stand for the range's."""
        uneven = sum(len(s.addresses) * abs(s.sampled - self.sampled) for s in self._strata)
        return uneven <= 0.05 * self.sampled * self.range_size

    def whole_count(self, found: Addresses) -> Interval:
        """Of the range. What was found in a network that opted out later is counted, and not scaled."""
        in_sample = found[self.probed.holds(found)]
        counts = [int(stratum.addresses.holds(in_sample).sum()) for stratum in self._strata]
        parts = [_scaled(count, stratum) for count, stratum in zip(counts, self._strata, strict=True)]
        value = sum(part.value for part in parts) + len(in_sample) - sum(counts)
        # The strata are independent, so their errors add in squares.
        below, above = (np.hypot.reduce([0, *errors]) for errors in zip(*map(_errors, parts), strict=True))
        bounds = round(value), math.floor(value - below), math.ceil(value + above)
        return Interval(*(max(len(found), bound) for bound in bounds))


def _share_probed(orders: list[ScanOrder]) -> float:
    """By scans with one order. Shard k of n takes every n-th position, and a shard that ran twice counts once."""
    furthest: dict[tuple[int, int], int] = defaultdict(int)
    for scan in (order.scan for order in orders):
        furthest[scan.shard, scan.shards] = max(furthest[scan.shard, scan.shards], scan.position)
    cycle = math.lcm(*(shards for _, shards in furthest))
    if len({shards for _, shards in furthest}) == 1 or cycle > 100_000:
        return min(1, sum(furthest.values()) / orders[0].targets.total)
    reached = np.zeros(cycle, np.int64)  # by position modulo the cycle
    for (shard, shards), position in furthest.items():
        own = reached[shard - 1 :: shards]
        own[:] = np.maximum(own, -((np.arange(len(own)) - position) // len(own)))
    return int(reached.sum()) / orders[0].targets.total


def _scaled(hits: int, stratum: Stratum) -> Interval:
    size = len(stratum.addresses)
    probed = max(hits, round(size * stratum.sampled))
    if not probed:
        return Interval(0, 0, size)
    share = wilson(hits, probed, stratum.sampled)
    return Interval(share.value * size, share.low * size, share.high * size)


def _errors(interval: Interval) -> tuple[float, float]:
    return interval.value - interval.low, interval.high - interval.value
