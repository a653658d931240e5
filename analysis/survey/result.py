"""All that some surveys found, as a few small results, and the JSON keys that are promised for them."""

from dataclasses import asdict, dataclass
from typing import Any

from sqlalchemy import Connection

from ...db.probed import Probed
from .accounts import Accounts, accounts
from .estimate import Estimate, estimate
from .harm import Harm, harm, harm_by_as
from .interception import Interception, interception
from .onlookers import Onlookers, onlookers
from .operators import Operator, operator
from .owners import Holder, Owners, owners
from .pools import Features, Pools, features, pools
from .provenance import Provenance, read_provenance, scanning_seconds
from .recall import Recall, read_recall
from .resolvers import OpenResolvers, open_resolvers
from .scope import Scope
from .surveys import SurveyRecord, Surveys
from .table_1 import ChainLengths, chain_lengths


@dataclass(frozen=True)
class SurveyResult:
    resolvers: OpenResolvers
    recall: Recall | None
    interception: Interception
    pools: Pools
    lengths: ChainLengths
    features: Features
    harm: Harm
    harm_by_as: dict[str, list[Holder]] | None
    onlookers: Onlookers
    owners: Owners | None
    operators: dict[str, Operator]
    estimate: Estimate | None
    accounts: Accounts
    provenance: Provenance
    surveys: list[SurveyRecord]


def survey_result(connection: Connection, surveys: Surveys, scope: Scope, seed: int) -> SurveyResult:
    population, sample = surveys.population, surveys.sample
    probed, provenance = Probed(connection, surveys.scans), read_provenance(connection, surveys.tables, surveys.scans)
    table = scope.table_of(connection, surveys.latest)
    resolvers = open_resolvers(population, surveys.tallies)
    lengths = chain_lengths(population, seed, scanning_seconds(connection, surveys.scans))
    operators = {name: operator(population, ranges) for name, ranges in scope.operators.items()}
    estimated = None
    if len(surveys.records) == 1 and sample and not sample.is_whole:  # a union over time is no sample of anything
        dependents = {name: found.open_resolvers for name, found in operators.items()}
        estimated = estimate(population, sample, resolvers.kinds, lengths.cdf, dependents)
    without_chain = resolvers.count - lengths.whole_chains
    return SurveyResult(
        resolvers=resolvers,
        recall=read_recall(connection, surveys.scans),
        interception=interception(population.resolvers, probed),
        pools=pools(population),
        lengths=lengths,
        features=features(population.requesters),
        onlookers=onlookers(surveys.onlookers, surveys.tallies["targets"]["looked_up"], table),
        owners=owners(population, table) if table else None,
        harm=harm(population),
        harm_by_as=harm_by_as(population, table) if table else None,
        operators=operators,
        estimate=estimated,
        accounts=accounts(surveys.tallies, surveys.tables.index.outcomes, provenance, probed.left_out(), without_chain),
        provenance=provenance,
        surveys=surveys.records,
    )


def survey_json(result: SurveyResult) -> dict[str, Any]:
    """The keys of `pools --json`. A released one stays, and keeps its meaning."""
    resolvers, pools, lengths, provenance = result.resolvers, result.pools, result.lengths, result.provenance
    return {
        "open_resolvers": resolvers.count,
        "recall": result.recall and asdict(result.recall.share),
        "rdns_addresses": pools.rdns_addresses,
        "pools": pools.count,
        "pool_groups": pools.groups,
        "pooled_share": lengths.pooled_share,
        "kinds": resolvers.kinds,
        "chain_cdf": lengths.cdf,
        "unknown_kind": resolvers.unknown_kind,
        "whole_chains": lengths.whole_chains,
        "pooled": lengths.pooled,
        "long_chains": lengths.long_chains,
        "several_chains": pools.several_chains,
        "mixed_family": pools.mixed_family,
        "family_change": asdict(pools.family_change),
        "unconfirmed": resolvers.unconfirmed,
        "suspect_subnets": result.interception.suspect_subnets,
        "in_suspect_subnets": result.interception.in_suspect_subnets,
        "intercepted_scans": result.interception.scans,
        "judged_again": resolvers.judged_again,
        "onlookers": asdict(result.onlookers),
        "coverage": lengths.coverage,
        "expiring_pools": {f"{hours}h": cdf for hours, cdf in lengths.expiring.items()},
        "pool_sizes": pools.sizes,
        "features": result.features.shares,
        "features_of": result.features.of,
        **asdict(result.harm),
        "harm_by_as": result.harm_by_as and {sort: list(map(asdict, own)) for sort, own in result.harm_by_as.items()},
        "targets": result.accounts.targets,
        "replies": result.accounts.replies,
        "arrivals": result.accounts.arrivals,
        "arrival_accounts": result.accounts.arrival_accounts,
        "losses": asdict(result.accounts.losses),
        "owners": result.owners and asdict(result.owners),
        "operators": {name: asdict(found) for name, found in result.operators.items()},
        "estimate": result.estimate and asdict(result.estimate),
        "surveys": list(map(asdict, result.surveys)),
        "erased": provenance.erased and asdict(provenance.erased),
        "scans": list(map(asdict, provenance.scans)),
        "servers": list(map(asdict, provenance.servers)),
    }
