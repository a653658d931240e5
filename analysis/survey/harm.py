"""What the open resolvers expose others to: amplified floods, false answers, and poisoning through a weak upstream."""

from dataclasses import dataclass

import polars as pl

from ...inputs.as_tables.table import AsTable
from .owners import TOP, Holder, ranked
from .population import Population
from .ports import VERDICTS, WEAK
from .responders import IS_CHANGED, IS_REPEATER, Amplification, Manipulation, amplification, manipulation


@dataclass(frozen=True)
class Exposure:
    weak_rdns: int
    open_resolvers_behind: int  # with a weak address in one of their chains
    unknown_rdns: int  # too few queries for a verdict
    open_resolvers_unknown: int  # behind no weak address, but not only behind random ones
    ports: dict[str, int]  # RDNS addresses, by verdict
    weak_using: dict[str, int]  # how many of the weak use mixed_case, a cookie, or neither


@dataclass(frozen=True)
class Harm:
    amplification: Amplification
    manipulation: Manipulation
    exposure: Exposure


def harm(population: Population) -> Harm:
    responders = population.responders
    return Harm(amplification(responders), manipulation(responders, population.false_answers), exposure(population))


def is_behind_weak(population: Population) -> pl.Series:
    """For each open resolver. Null unless one of its RDNS addresses is weak, or all are known not to be."""
    verdicts = population.port_verdicts
    is_weak = population.behind(verdicts.is_in(WEAK).fill_null(False).to_numpy())
    is_unknown = population.behind(verdicts.is_null().to_numpy()) | population.resolvers["chain_id"].is_null()
    return pl.select(pl.when(is_weak | ~is_unknown).then(is_weak)).to_series()


def exposure(population: Population) -> Exposure:
    verdicts, behind = population.port_verdicts, is_behind_weak(population)
    weak = population.sources.filter(verdicts.is_in(WEAK))
    uses = population.requesters.filter(pl.col("address").is_in(weak.implode())).select(
        pl.col("mixed_case", "cookie") > 0
    )
    return Exposure(
        weak_rdns=len(weak),
        open_resolvers_behind=int(behind.sum()),
        unknown_rdns=verdicts.null_count(),
        open_resolvers_unknown=behind.null_count(),
        ports={verdict: int((verdicts == verdict).sum()) for verdict in VERDICTS},
        weak_using={column.name: int(column.sum()) for column in uses}
        | {"neither": len(weak) - int((uses["mixed_case"] | uses["cookie"]).sum())},
    )


def harm_by_as(population: Population, table: AsTable) -> dict[str, list[Holder]]:
    """The ASes with most targets of each sort."""
    responders = population.responders
    sorts = {
        "false_answers": responders.filter(IS_CHANGED | pl.col("conflicting")),
        "repeaters": responders.filter(IS_REPEATER),
        "behind_weak": population.resolvers.filter(is_behind_weak(population)),
    }
    return {name: ranked(table, table.owner_indices(rows["address"].to_numpy()))[:TOP] for name, rows in sorts.items()}
