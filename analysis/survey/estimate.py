"""What a survey of part of its range says about the whole."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..views.intervals import Interval, wilson
from .population import Population
from .sampling import Sample
from .table_1 import Cdf

GROWTH_POINTS = 20
LOWER_BOUNDS = ["rdns_addresses", "pools"]


@dataclass(frozen=True)
class Growth:
    """What had been seen once this share of the range was probed."""

    sampled: float
    open_resolvers: int
    rdns_addresses: int
    pools: int


@dataclass(frozen=True)
class Estimate:
    sampled: float
    range_size: int
    open_resolvers: Interval
    is_even: bool  # if not, the shares get no interval
    pooled_share: Interval | None
    kinds: dict[str, Interval | None]
    chain_cdf: dict[str, list[Interval | None]]
    operators: dict[str, Interval | None]
    lower_bounds: list[str]  # the counts that do not scale
    growth: list[Growth]


def estimate(
    population: Population,
    sample: Sample,
    kinds: Mapping[str, int],
    chain_cdf: Mapping[str, Cdf],
    dependents: Mapping[str, int],
) -> Estimate:
    chains, found = population.table_1_chains, population.resolvers["address"].to_numpy()

    def interval(hits: int, total: int = len(chains)) -> Interval | None:
        return wilson(hits, total, sample.sampled) if total and sample.is_even else None

    return Estimate(
        sampled=sample.sampled,
        range_size=sample.range_size,
        open_resolvers=sample.whole_count(found),
        is_even=sample.is_even,
        pooled_share=interval(int((population.size[chains] > 1).sum())),
        kinds={kind: interval(count, len(found)) for kind, count in kinds.items()},
        # The explicit scheme learns from every chain, so a sample understates it by more than chance.
        chain_cdf={
            scheme: [None if value is None else interval(round(value * len(chains))) for value in cdf]
            for scheme, cdf in chain_cdf.items()
            if scheme != "explicit"
        },
        operators={name: interval(count) for name, count in dependents.items()},
        lower_bounds=LOWER_BOUNDS,
        growth=growth(population, sample),
    )


def growth(population: Population, sample: Sample) -> list[Growth]:
    resolvers = population.resolvers.select("address")
    resolvers = resolvers.with_columns(point=_point_of(resolvers["address"].to_numpy(), sample))
    chains = population.all_chains().join(resolvers, on="address").group_by("chain_id").agg(pl.col("point").min())
    ids, points = chains["chain_id"].to_numpy(), chains["point"].to_numpy()
    address_seen, pool_seen = np.full((2, len(population.sources)), GROWTH_POINTS, np.uint8)
    for requester in population.egress[ids].T:
        np.minimum.at(address_seen, requester, points)
    is_pooled = population.size[ids] > 1
    np.minimum.at(pool_seen, population.egress[ids[is_pooled], 0], points[is_pooled])
    curves = [
        np.bincount(seen, minlength=GROWTH_POINTS).cumsum().tolist()
        for seen in (resolvers["point"].to_numpy(), address_seen, pool_seen)
    ]
    return [
        Growth(sample.sampled * (point + 1) / GROWTH_POINTS, *(curve[point] for curve in curves))
        for point in range(GROWTH_POINTS)
    ]


def _point_of(addresses: NDArray[np.uint32], sample: Sample) -> NDArray[np.uint8]:
    """In which twentieth of its scan each address was first probed. Shards are taken to run side by side."""
    points = np.full(len(addresses), GROWTH_POINTS - 1, np.uint8)
    for order in sample.probed.orders:
        positions = order.permutation.positions(addresses)
        passed = order.is_passed(positions)
        points[passed] = np.minimum(points[passed], positions[passed] * GROWTH_POINTS // max(1, order.scan.position))
    return points
