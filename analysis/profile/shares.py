"""The share of open resolvers with each trait, and what the guard would give them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ...inputs.operators import Operators
from ...protocol.outcomes import Kind
from ...protocol.rule import GUARD_CHAIN
from ..survey.operators import depends_on
from ..survey.population import Population
from ..views.intervals import wilson
from .large_answers import LargeAnswers, large_answers
from .profiled import Profiled
from .software import Software, software
from .traits import TRAITS

WAYS = ("cookie", "challenge", "tcp", "failed")


@dataclass(frozen=True)
class Counts:
    true: int
    false: int
    null: int


@dataclass(frozen=True)
class Share(Counts):
    share: float | None  # of those with a verdict
    low: float | None
    high: float | None

    @classmethod
    def of(cls, verdicts: pl.Series) -> "Share":
        true, judged = int(verdicts.sum() or 0), verdicts.count()
        interval = wilson(true, judged) if judged else None
        bounds = (interval.value, interval.low, interval.high) if interval else (None, None, None)
        return cls(true, judged - true, verdicts.null_count(), *bounds)


Shares = dict[str, Share]  # by trait


@dataclass(frozen=True)
class Profile:
    scans: list[int]
    finished: bool
    open_resolvers: int
    profiled: int
    traits: Shares
    reasons: dict[str, dict[str, int]]  # for the nulls
    by_kind: dict[str, Shares]
    by_operator: dict[str, Shares]
    # Counts alone: these are no random sample, and behind a forwarder only a false can be shown for `validates`.
    rdns_addresses: dict[str, Counts]
    pools: dict[str, Counts]
    guard: dict[str, dict[str, Share]]  # with and without challenges, by way
    software: Software | None
    large_answers: LargeAnswers | None


def asked_resolvers(profiled: Profiled, population: Population, operators: Operators | None = None) -> pl.DataFrame:
    """The open resolvers that were asked, with their verdicts and a column for each operator."""
    dependents = {f"operator {name}": depends_on(population, ranges) for name, ranges in (operators or {}).items()}
    resolvers = population.resolvers.with_columns(**dependents)
    return resolvers.join(profiled.found.resolvers, on="address", maintain_order="left")


def profile(profiled: Profiled, population: Population, operators: Operators) -> Profile | None:
    if not profiled.profiles:
        return None
    rows = asked_resolvers(profiled, population, operators)
    return Profile(
        scans=[scan.id for scan in profiled.profiles],
        finished=all(scan.position >= scan.size for scan in profiled.profiles),
        open_resolvers=len(population.resolvers),
        profiled=len(rows),
        traits=shares(rows),
        reasons={trait: dict(sorted(rows[f"{trait}_reason"].drop_nulls().value_counts().rows())) for trait in TRAITS},
        by_kind={kind.name.lower(): shares(rows.filter(kind=int(kind))) for kind in Kind},
        by_operator={name: shares(rows.filter(pl.col(f"operator {name}"))) for name in operators},
        rdns_addresses=counts(profiled.of_rdns(population)),
        pools=counts(profiled.of_pools(population)),
        guard={
            "with_challenges": _shares_of(guard_ways(rows, population, GUARD_CHAIN)),
            "without_challenges": _shares_of(guard_ways(rows, population, 0)),
        },
        software=software(profiled.claims),
        large_answers=large_answers(profiled.large),
    )


def shares(rows: pl.DataFrame) -> Shares:
    return {trait: Share.of(rows[trait]) for trait in TRAITS}


def counts(rows: pl.DataFrame) -> dict[str, Counts]:
    return {trait: Counts(found.true, found.false, found.null) for trait, found in shares(rows).items()}


def guard_ways(rows: pl.DataFrame, population: Population, longest_chain: int) -> pl.Series:
    """How the guard would give each open resolver a large answer, going by its chain in the survey.

    It is null for all that lack a TCP verdict, even if they would not need it, or the first two ways would gain.
    """
    with_cookie = population.sources.is_in(population.requesters.filter(pl.col("cookie") > 0)["address"].implode())
    starts_with_cookie = with_cookie.to_numpy()[population.egress[:, 0]]
    is_accepted = np.logical_and(population.size <= longest_chain, ~population.exhausted)
    chains = pl.DataFrame({"cookie": starts_with_cookie, "accepted": is_accepted})
    rows = rows.with_columns(column.gather(rows["chain_id"]) for column in chains)
    way = (
        pl.when(pl.col("chain_id").is_null() | pl.col("tcp_fallback").is_null())
        .then(None)
        .when("cookie")
        .then(pl.lit("cookie"))
        .when("accepted")
        .then(pl.lit("challenge"))
        .when("tcp_fallback")
        .then(pl.lit("tcp"))
        .otherwise(pl.lit("failed"))
    )
    return rows.select(way).to_series()


def _shares_of(ways: pl.Series) -> dict[str, Share]:
    return {way: Share.of(ways == way) for way in WAYS}


@dataclass(frozen=True)
class TraitChange:
    old: Share
    new: Share
    gained: int  # open resolvers that were false, and are true
    lost: int


def trait_changes(old: pl.DataFrame, new: pl.DataFrame) -> Mapping[str, TraitChange]:
    both = old.join(new, on="address", suffix=" now")
    return {
        trait: TraitChange(
            Share.of(old[trait]),
            Share.of(new[trait]),
            gained=int((~both[trait] & both[f"{trait} now"]).sum()),
            lost=int((both[trait] & ~both[f"{trait} now"]).sum()),
        )
        for trait in TRAITS
    }
