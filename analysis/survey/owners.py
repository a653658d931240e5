"""Whose networks the open resolvers, RDNS addresses and pools are in."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...inputs.as_tables.table import AsTable, Owner
from .population import Population

TOP = 10
UNKNOWN_COUNTRY = "unknown"


@dataclass(frozen=True)
class Spread:
    ases: int
    countries: int | None  # None where the table has no such column
    organisations: int | None
    unrouted: int


@dataclass(frozen=True)
class Holder:
    asn: int
    country: str | None
    name: str | None
    count: int


@dataclass(frozen=True)
class Owners:
    open_resolvers: Spread
    rdns_addresses: Spread
    pools: Spread
    top_rdns: list[Holder]
    long_chains: list[Holder]  # by the first address of each chain that ran out
    table_lacks: int | None  # the IP version, 4 or 6, that the table has no rows of
    by_as: list[Holder]  # all open resolvers, the largest first
    by_country: dict[str, int] | None  # None where the table has no countries
    table_digest: str


def owners(population: Population, table: AsTable) -> Owners:
    of_source = np.array([table.owner_index(source) for source in population.sources], np.uint32)
    chains = population.table_1_chains
    long_chains = chains[population.size[chains] > population.limit]

    def spread(indices: NDArray[np.uint32]) -> Spread:
        counts = _counted(table, indices)
        routed = [owner for owner in counts if owner.asn]
        return Spread(
            ases=len({owner.asn for owner in routed}),
            countries=len({owner.country for owner in routed} - {None}) if table.has_countries else None,
            organisations=len({owner.organisation for owner in routed}) if table.has_names else None,
            unrouted=sum(count for owner, count in counts.items() if not owner.asn),
        )

    of_resolver, countries = table.owner_indices(population.resolvers["address"].to_numpy()), Counter[str]()
    for owner, count in _counted(table, of_resolver).items():
        countries[owner.country or UNKNOWN_COUNTRY] += count
    return Owners(
        open_resolvers=spread(of_resolver),
        rdns_addresses=spread(of_source),
        pools=spread(of_source[population.pool_members["first"].unique().to_numpy()]),
        top_rdns=ranked(table, of_source)[:TOP],
        long_chains=ranked(table, of_source[population.egress[long_chains, 0]])[:TOP],
        table_lacks=table.missing_family,
        by_as=ranked(table, of_resolver),
        by_country=dict(sorted(countries.items(), key=lambda row: (-row[1], row[0]))) if table.has_countries else None,
        table_digest=table.digest,
    )


def _counted(table: AsTable, indices: NDArray[np.uint32]) -> dict[Owner, int]:
    counts = np.bincount(indices)
    return {table.owners[index]: int(counts[index]) for index in np.flatnonzero(counts)}


def ranked(table: AsTable, indices: NDArray[np.uint32]) -> list[Holder]:
    """The largest first. An AS may span countries; it is shown with the one where it has most."""
    totals, shown = Counter[int](), dict[int, Owner]()
    for owner, count in Counter(_counted(table, indices)).most_common():
        totals[owner.asn] += count
        shown.setdefault(owner.asn, owner)
    return [Holder(*shown[asn], totals[asn]) for asn in sorted(totals, key=lambda asn: (-totals[asn], asn))]
