"""How much of its range a survey probed, and how many open resolvers the whole range then holds.

A scan's order is random, so any start of it, and any shard, is a simple random sample of the range. A survey whose
scans had different ranges is split into strata, each with one chance of being probed.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ...db.probed import Addresses, Probed, ScanOrder
from ...protocol.address_set import AddressSet
from ..views.intervals import Interval, wilson


class Stratum(NamedTuple):
    addresses: AddressSet
    sampled: float


class Sample:
    def __init__(self, probed: Probed) -> None:
        self.probed = probed
        sharing_an_order: dict[tuple[str, int], list[ScanOrder]] = defaultdict(list)
        for order in probed.orders:
            sharing_an_order[order.scan.allowed_digest, order.scan.seed].append(order)
        self._strata: list[Stratum] = []
        for orders in sharing_an_order.values():
            self._add(orders[0].allowed - AddressSet.union(order.blocked for order in orders), _share_probed(orders))
        self.range_size = sum(len(stratum.addresses) for stratum in self._strata)

    def _add(self, addresses: AddressSet, sampled: float) -> None:
        """Where two orders overlap, an address is missed only if both miss it."""
        strata = [Stratum(addresses - AddressSet.union(old.addresses for old in self._strata), sampled)]
        for old in self._strata:
            strata.append(Stratum(old.addresses - addresses, old.sampled))
            strata.append(Stratum(old.addresses & addresses, 1 - (1 - old.sampled) * (1 - sampled)))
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
