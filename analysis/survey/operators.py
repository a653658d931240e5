"""Which open resolvers depend on the public resolvers whose ranges the user gave."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...inputs.operators import Operators
from ...inputs.ranges import Range
from ...protocol.addresses import pack
from ..views.sections import share
from .population import Population


@dataclass(frozen=True)
class Operator:
    open_resolvers: int  # with one of its addresses in one of their chains
    share: float | None
    rdns_addresses: int
    pools: int  # with one of its addresses among their members
    pools_within: int  # with no other address
    pools_within_share: float | None  # of all pools


def operator(population: Population, ranges: Sequence[Range]) -> Operator:
    is_its, dependents = own_sources(population, ranges), int(depends_on(population, ranges).sum())
    members = population.pool_members
    pools = members.with_columns(is_its=is_its[members["member"].to_numpy()]).group_by("first")
    pools = pools.agg(has_any=pl.col("is_its").any(), has_only=pl.col("is_its").all())
    return Operator(
        open_resolvers=dependents,
        share=share(dependents, len(population.table_1_chains)),
        rdns_addresses=int(is_its.sum()),
        pools=int(pools["has_any"].sum()),
        pools_within=int(pools["has_only"].sum()),
        pools_within_share=share(int(pools["has_only"].sum()), len(pools)),
    )


def own_sources(population: Population, ranges: Sequence[Range]) -> NDArray[np.bool_]:
    """For each RDNS address, whether it lies in the ranges."""
    in_order = [(8 * len(packed), int.from_bytes(packed)) for packed in map(pack, population.sources)]
    found = np.zeros(len(in_order), bool)
    for bits, first, last in ranges:
        found[bisect.bisect_left(in_order, (bits, first)) : bisect.bisect_right(in_order, (bits, last))] = True
    return found


def depends_on(population: Population, ranges: Sequence[Range]) -> pl.Series:
    """For each open resolver, whether one of its chains holds an address in the ranges."""
    return population.behind(own_sources(population, ranges))


def pools_within(population: Population, operators: Operators) -> dict[str, int]:
    return {name: operator(population, ranges).pools_within for name, ranges in operators.items()}


def upstream_operators(population: Population, operators: Operators) -> pl.DataFrame:
    """Each open resolver's `address`, and as `operator` those that it depends on."""
    is_its = {name: depends_on(population, ranges) for name, ranges in operators.items()}
    return population.resolvers.select("address").with_columns(operator_names(is_its, len(population.resolvers)))


def operator_names(is_its: dict[str, pl.Series], rows: int) -> pl.Series:
    """With spaces between them; null for none."""
    if not is_its or not rows:
        return pl.Series("operator", dtype=pl.String).extend_constant(None, rows)
    named = [pl.when(own).then(pl.lit(name)) for name, own in is_its.items()]
    return pl.select(operator=pl.concat_str(named, separator=" ", ignore_nulls=True).replace("", None)).to_series()
