"""What the policies learned from one period would drop of another period's traffic."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import polars as pl

from ...protocol.dpar import FAMILIES
from ..views.cautions import Caution
from ..views.reading import LANDSCAPE
from ..views.sections import Section, Table, finding, percent, share
from .cautions import LABELS
from .landscape_view import TOP
from .policies import STRATEGIES, or_none, subnet_policy
from .space import as_names, covers, subnet_owners
from .two_periods import TwoPeriods, days_of

_COST = ("clients", "queries", "clients_hit", "queries_dropped")
_HEADER = ("Clients", "Hit", "Share hit", "Queries", "Dropped", "Share dropped")
_IN_BOTH = "Established in both: the policies too come from established clients alone, so no flood has loosened them."


@dataclass(frozen=True)
class Cost:
    clients: int
    queries: int
    clients_hit: int  # with at least one query dropped
    queries_dropped: int


@dataclass(frozen=True)
class AsCost(Cost):
    name: str
    established_hit: int


@dataclass(frozen=True)
class StrategyCost(Cost):
    by_policy: dict[str, Cost]  # under `none` and under `cookie`; `udp` drops nothing
    established: Cost  # under the same policies, of the established clients alone
    by_as: list[AsCost] | None  # those with a client hit, by their established ones first
    learned_from_established: Cost  # of the established clients, under policies that no forged source has loosened


@dataclass(frozen=True)
class Trial:
    learn: str
    on: str
    strategy: str
    families: dict[str, dict[str, StrategyCost]]  # by family, then strategy
    cautions: list[Caution]
    notes: list[str]
    is_lab: bool

    def to_json(self) -> dict[str, Any]:
        data = asdict(self)
        families = data.pop("families")
        return data | {name: {**costs[self.strategy], "strategies": costs} for name, costs in families.items()}


def try_policies(periods: TwoPeriods) -> Trial:
    return Trial(
        learn=days_of(periods.old),
        on=days_of(periods.new),
        strategy=periods.new.strategy,
        families={name: _costs(periods, name) for name in FAMILIES},
        cautions=list(periods.cautions()),
        notes=periods.notes(),
        is_lab=periods.is_lab,
    )


def _enforced(learned: pl.DataFrame, later: pl.DataFrame, strategy: str) -> pl.DataFrame:
    """Each later subnet with its learned policy. `none` drops every query, and `cookie` the plain ones."""

    def dropped(under_none: str, under_cookie: str) -> pl.Expr:
        policy = pl.col("policy")
        return pl.when(policy == "none").then(under_none).when(policy == "cookie").then(under_cookie).otherwise(0)

    policies = learned.select("subnet", policy=subnet_policy(strategy))
    return (
        later.join(policies, "subnet", "left")
        .with_columns(or_none("policy"))
        .with_columns(
            clients_hit=dropped("clients", "plain_clients"), queries_dropped=dropped("queries", "plain_queries")
        )
    )


def _total(subnets: pl.DataFrame) -> Cost:
    return Cost(*subnets.select(pl.sum(*_COST)).row(0))


def _costs(periods: TwoPeriods, name: str) -> dict[str, StrategyCost]:
    learned, later, table = periods.old.families[name], periods.new.families[name], periods.new.table
    subnets = later.subnets
    if table and covers(table, FAMILIES[name]):
        subnets = subnets.with_columns(name=as_names(subnet_owners(subnets["subnet"], FAMILIES[name], table), table))

    def cost(strategy: str) -> StrategyCost:
        enforced, established = (_enforced(learned.subnets, each, strategy) for each in (subnets, later.established))
        return StrategyCost(
            **asdict(_total(enforced)),
            by_policy={policy: _total(enforced.filter(policy=policy)) for policy in ("none", "cookie")},
            established=_total(established),
            by_as=_by_as(enforced, established) if "name" in enforced.columns else None,
            learned_from_established=_total(_enforced(learned.established, later.established, strategy)),
        )

    return {strategy: cost(strategy) for strategy in STRATEGIES}


def _by_as(enforced: pl.DataFrame, established: pl.DataFrame) -> list[AsCost]:
    """A flood hits the ASes with the most addresses, so the established clients decide the order."""
    joined = enforced.join(established.select("subnet", established_hit="clients_hit"), "subnet", "left")
    hit = joined.group_by("name").agg(pl.sum(*_COST, "established_hit")).filter(pl.col("clients_hit") > 0)
    rows = (AsCost(**row) for row in hit.iter_rows(named=True))
    return sorted(rows, key=lambda row: (-row.established_hit, -row.clients_hit, row.name))


def trial_section(result: Trial) -> Section:
    families = {LABELS[name]: costs for name, costs in result.families.items() if costs[result.strategy].clients}
    chosen = {label: costs[result.strategy] for label, costs in families.items()}
    rows = {}
    for label, costs in families.items():
        for strategy, cost in costs.items():
            rows[f"{label}, {strategy}"] = cost
            rows[f"{label}, {strategy}, established"] = cost.established
            rows[f"{label}, {strategy}, established in both"] = cost.learned_from_established
    by_policy = {
        f"{label}, {policy}": part for label, cost in chosen.items() for policy, part in cost.by_policy.items()
    }
    by_as = [
        Table(
            f"{label} ASes with the most established clients hit",
            ("AS", *_HEADER, "Established, hit"),
            [(row.name, *_cells(row), row.established_hit) for row in (cost.by_as or [])[:TOP]],
        )
        for label, cost in chosen.items()
    ]
    return Section(
        "What the policies would cost",
        list(_findings(result, chosen)),
        tables=[_table(f"The policies of {result.learn}, on the traffic of {result.on}", rows, _IN_BOTH)],
        details=[_table(f"By learned policy ({result.strategy})", by_policy), *by_as],
        cautions=result.cautions,
        notes=result.notes,
        is_lab=result.is_lab,
        guide=LANDSCAPE,
    )


def _findings(result: Trial, chosen: dict[str, StrategyCost]) -> Iterator[str]:
    for label, cost in chosen.items():
        yield finding(
            f"{label}: the {result.strategy} strategy would drop {cost.queries_dropped:,} of {cost.queries:,} queries, "
            f"and hit {cost.clients_hit:,} of {cost.clients:,} clients: {cost.by_policy['none'].clients_hit:,} under "
            f"none and {cost.by_policy['cookie'].clients_hit:,} under cookie.",
            "Under none, a client's subnet was silent before. Under cookie, it sent a UDP query without a cookie.",
        )


def _table(title: str, costs: Mapping[str, Cost], note: str = "") -> Table:
    return Table(title, ("", *_HEADER), [(label, *_cells(cost)) for label, cost in costs.items()], note)


def _cells(cost: Cost) -> tuple[object, ...]:
    hit, dropped = share(cost.clients_hit, cost.clients), share(cost.queries_dropped, cost.queries)
    return cost.clients, cost.clients_hit, percent(hit), cost.queries, cost.queries_dropped, percent(dropped)
