"""Open resolvers, their pools, and how long their challenge chains are under each scheme."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from ...db.erasures import SURVEY_TABLES, Erased, erased_from
from ...db.probed import Probed
from ...db.store import Database
from ...protocol.outcomes import Kind
from ..profile.shares import Profile, profile
from ..profile.traits import read_traits
from ..views.sections import share
from .accounts import arrival_accounts, target_accounts
from .derived_tables import DerivedTables
from .estimate import Estimate, estimate
from .interception import suspect_subnets
from .operators import Operator, operator
from .owners import Owners, owners
from .population import Population
from .provenance import ScanRecord, ServerRecord, scan_record, server_gap, server_records
from .scope import EVERYTHING, Scope
from .surveys import SurveyRecord, Surveys
from .table_1 import Cdf, Replay

PREFIX_LENGTHS = (32, 28, 26, 24, 22, 20, 18, 16, 12, 8)


@dataclass(frozen=True)
class FamilyChange:
    """What would not be counted if one IPv4 address and one IPv6 address were taken for one machine."""

    pooled: int  # open resolvers whose chain is just such a pair
    pools: int  # pools that are just such a pair
    second_challenge: int  # open resolvers that no prefix can accept at once, as the second query changed family


@dataclass(frozen=True)
class Pools:
    open_resolvers: int
    rdns_addresses: int
    pools: int
    pool_groups: int
    pooled_share: float | None
    kinds: dict[str, int]
    chain_cdf: dict[str, Cdf]
    unknown_kind: int
    whole_chains: int  # the denominator of pooled_share and chain_cdf
    pooled: int
    long_chains: int
    several_chains: int
    mixed_family: int
    family_change: FamilyChange
    unconfirmed: dict[str, int]
    suspect_subnets: int
    in_suspect_subnets: int  # open resolvers
    coverage: dict[str, float | None]  # by prefix length, the share accepted after one challenge
    pool_sizes: dict[int, int]
    features: dict[str, float | None]
    features_of: int  # their denominator: the RDNS addresses that made a query of their own
    targets: dict[str, int]
    replies: dict[str, int]
    arrivals: dict[str, int]
    arrival_accounts: dict[str, int]
    losses: dict[str, float]
    owners: Owners | None
    operators: dict[str, Operator]
    estimate: Estimate | None
    profile: Profile | None
    surveys: list[SurveyRecord]
    erased: Erased | None
    scans: list[ScanRecord]
    servers: list[ServerRecord]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def analyse_pools(database: Database, scope: Scope = EVERYTHING, seed: int = 0) -> Pools:
    with database.read() as connection:
        chosen = scope.surveys(connection)
        scans = [scan for survey in chosen for scan in survey.scans]
        tables = DerivedTables(database, connection)
        surveys = Surveys(connection, tables, chosen)
        traits = read_traits(connection, tables.index, chosen, surveys.population)
        probed = Probed(connection, scans)
        records = [scan_record(connection, scan) for scan in scans]
        servers = server_records(connection)
        gap = sum(server_gap(connection, scan) for scan in scans)
        erased = erased_from(connection, SURVEY_TABLES)
    population, accounts, sample = surveys.population, surveys.accounts, surveys.sample
    replay = Replay(population)
    chain_cdf = replay.table_1(seed)
    sizes = population.pool_members.group_by("first").len()["len"]
    kinds = dict(population.resolvers["kind"].value_counts().rows())
    named_kinds = {kind.name.lower(): kinds.get(kind, 0) for kind in Kind}
    suspects = suspect_subnets(population.resolvers, probed)
    operators = {name: operator(population, ranges) for name, ranges in scope.operators.items()}
    estimated = None
    if len(chosen) == 1 and sample and not sample.is_whole:  # a union over time is no sample of anything
        dependents = {name: found.open_resolvers for name, found in operators.items()}
        estimated = estimate(population, sample, named_kinds, chain_cdf, dependents)
    return Pools(
        open_resolvers=len(population.resolvers),
        rdns_addresses=len(population.sources),
        pools=len(sizes),
        pool_groups=pool_groups(population.pool_members),
        pooled_share=share(replay.pooled, replay.total),
        kinds=named_kinds,
        chain_cdf=chain_cdf,
        unknown_kind=kinds.get(None, 0),
        whole_chains=replay.total,
        pooled=replay.pooled,
        long_chains=int((population.size[population.table_1_chains] > population.limit).sum()),
        several_chains=population.further_chains["address"].n_unique(),
        mixed_family=mixed_family(population),
        family_change=family_change(population),
        unconfirmed={name: accounts["unconfirmed"][name] for name in ("truncated", "empty")},
        suspect_subnets=len(suspects),
        in_suspect_subnets=int(suspects["open_resolvers"].sum()),
        coverage={f"/{length}": replay.by_prefix(length)[0] for length in PREFIX_LENGTHS},
        pool_sizes=dict(sorted(Counter(sizes).items())),
        features=features(population.requesters),
        features_of=len(population.requesters),
        targets=target_accounts(records, accounts["replies"], probed.left_out()),
        replies=dict(sorted(accounts["replies"].items())),
        arrivals=dict(sorted(tables.index.outcomes.items())),
        arrival_accounts=arrival_accounts(tables.index.outcomes, accounts["steps"]),
        losses={
            "foreign_steps": accounts["steps"]["foreign"],
            "late_steps": accounts["steps"]["late"],
            "incomplete_chains": accounts["losses"]["incomplete_chains"],
            "chains_without_answer": accounts["losses"]["chains_without_answer"],
            "resolvers_without_chain": len(population.resolvers) - replay.total,
            "server_gap_seconds": round(gap, 1),
        },
        owners=owners(population, scope.table) if scope.table else None,
        operators=operators,
        estimate=estimated,
        profile=profile(traits, population, scope.operators),
        surveys=surveys.records,
        erased=erased,
        scans=records,
        servers=servers,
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


def features(requesters: pl.DataFrame) -> dict[str, float | None]:
    """The share of RDNS addresses that use each feature in queries of their own."""
    uses = requesters.select(
        pl.col("cookie", "mixed_case", "client_subnet") > 0,
        # Some set DO just when their client did, so it must be there whenever EDNS is.
        (pl.col("dnssec_ok") > 0) & (pl.col("dnssec_ok") == pl.col("edns")),
    )
    return {column.name: share(int(column.sum()), len(uses)) for column in uses}
