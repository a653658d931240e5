"""The RDNS addresses behind the open resolvers: the pools that they form, and the features that they use."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from ..views.sections import share
from .population import Population


@dataclass(frozen=True)
class FamilyChange:
    """What would not be counted if one IPv4 address and one IPv6 address were taken for one machine."""

    pooled: int  # open resolvers whose chain is just such a pair
    pools: int  # pools that are just such a pair
    second_challenge: int  # open resolvers that no prefix can accept at once, as the second query changed family


@dataclass(frozen=True)
class Pools:
    rdns_addresses: int
    count: int
    groups: int
    sizes: dict[int, int]  # how many pools have so many addresses
    several_chains: int  # open resolvers
    mixed_family: int  # open resolvers
    family_change: FamilyChange


@dataclass(frozen=True)
class Features:
    shares: dict[str, float | None]
    of: int  # the RDNS addresses that made a query of their own


def pools(population: Population) -> Pools:
    sizes = population.pool_members.group_by("first").len()["len"]
    return Pools(
        rdns_addresses=len(population.sources),
        count=len(sizes),
        groups=pool_groups(population.pool_members),
        sizes=dict(sorted(Counter(sizes).items())),
        several_chains=population.further_chains["address"].n_unique(),
        mixed_family=mixed_family(population),
        family_change=family_change(population),
    )


def pool_groups(members: pl.DataFrame) -> int:
    """How many sets of two or more RDNS addresses the chains connect."""
    first, member = members["first"].to_numpy(), members["member"].to_numpy()
    group = np.arange(member.max(initial=0) + 1)  # each is named after its lowest address
    while (group[first] != group[member]).any():
        np.minimum.at(group, np.maximum(group[first], group[member]), np.minimum(group[first], group[member]))
        while (group != group[group]).any():
            group = group[group]
    return len(np.unique(group[first]))


def mixed_family(population: Population) -> int:
    """The open resolvers whose chain holds both IPv4 and IPv6 addresses."""
    is_ipv6 = population.is_ipv6[population.egress]
    is_mixed = np.logical_and(is_ipv6.any(axis=1), ~is_ipv6.all(axis=1))
    return int(is_mixed[population.table_1_chains].sum())


def family_change(population: Population) -> FamilyChange:
    is_ipv6, chains, members = population.is_ipv6, population.table_1_chains, population.pool_members
    changes = is_ipv6[population.egress[:, 0]] != is_ipv6[population.egress[:, 1]]
    pools = members.with_columns(ipv6=is_ipv6[members["member"].to_numpy()]).group_by("first")
    pairs = pools.agg(is_pair=(pl.len() == 2) & (pl.col("ipv6").sum() == 1))["is_pair"]
    return FamilyChange(
        pooled=int((changes & (population.size == 2))[chains].sum()),
        pools=int(pairs.sum()),
        second_challenge=int(changes[chains].sum()),
    )


def features(requesters: pl.DataFrame) -> Features:
    """The share of RDNS addresses that use each feature in queries of their own."""
    uses = requesters.select(
        pl.col("cookie", "mixed_case", "client_subnet") > 0,
        # Some set DO just when their client did, so it must be there whenever EDNS is.
        (pl.col("dnssec_ok") > 0) & (pl.col("dnssec_ok") == pl.col("edns")),
    )
    return Features({column.name: share(int(column.sum()), len(uses)) for column in uses}, len(uses))
