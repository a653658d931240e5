"""How subnets and ASes moved between policies from one period to another."""

from collections.abc import Iterator
from dataclasses import asdict, astuple, dataclass
from typing import Any

import polars as pl

from ...inputs.as_tables.table import UNROUTED
from ...protocol.dpar import FAMILIES
from ..views.cautions import Caution
from ..views.reading import LANDSCAPE
from ..views.sections import Section, Table, finding
from .cautions import LABELS
from .landscape_view import TOP
from .policies import POLICIES, Totals, or_none, subnet_policy, totals_of
from .space import as_names, covers, subnet_owners
from .two_periods import TwoPeriods, days_of

Transitions = dict[str, dict[str, int]]  # by old policy, then new; what is `none` in both is not counted

_old, _new = pl.col("old"), pl.col("new")


@dataclass(frozen=True)
class AsChange:
    """One AS's subnets. Its policy is the commoner among its active ones, and a tie gives `udp`."""

    name: str
    old_policy: str
    new_policy: str
    old_subnets: int
    new_subnets: int
    gained_cookie: int  # subnets that went from udp to cookie
    lost_cookie: int


@dataclass(frozen=True)
class FamilyTransitions:
    old: Totals
    new: Totals
    transitions: Transitions
    established_transitions: Transitions
    as_transitions: Transitions | None
    by_as: list[AsChange] | None


@dataclass(frozen=True)
class PolicyChanges:
    old: str
    new: str
    strategy: str
    ipv4: FamilyTransitions
    ipv6: FamilyTransitions
    cautions: list[Caution]
    notes: list[str]
    is_lab: bool

    @property
    def families(self) -> dict[str, FamilyTransitions]:
        return {"ipv4": self.ipv4, "ipv6": self.ipv6}

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def compare_periods(periods: TwoPeriods) -> PolicyChanges:
    return PolicyChanges(
        old=days_of(periods.old),
        new=days_of(periods.new),
        strategy=periods.new.strategy,
        ipv4=_family(periods, "ipv4"),
        ipv6=_family(periods, "ipv6"),
        cautions=[*periods.cautions(), *periods.length_cautions()],
        notes=periods.notes(),
        is_lab=periods.is_lab,
    )


def _family(periods: TwoPeriods, name: str) -> FamilyTransitions:
    old, new = periods.old.families[name], periods.new.families[name]
    strategy, table = periods.new.strategy, periods.new.table
    subnets = _policies(old.subnets, new.subnets, strategy)
    ases = None
    if table and covers(table, FAMILIES[name]):
        ases = _ases(
            subnets.with_columns(name=as_names(subnet_owners(subnets["subnet"], FAMILIES[name], table), table))
        )
    return FamilyTransitions(
        old=totals_of(old.subnets, strategy),
        new=totals_of(new.subnets, strategy),
        transitions=_transitions(subnets),
        established_transitions=_transitions(_policies(old.established, new.established, strategy)),
        as_transitions=None if ases is None else _transitions(ases.filter(pl.col("name") != UNROUTED.label)),
        by_as=None if ases is None else [AsChange(*row) for row in ases.iter_rows()],
    )


def _policies(old: pl.DataFrame, new: pl.DataFrame, strategy: str) -> pl.DataFrame:
    """One row for each subnet that is active in either period, with its old and new policy."""
    before, after = old.select("subnet", old=subnet_policy(strategy)), new.select("subnet", new=subnet_policy(strategy))
    return before.join(after, "subnet", "full", coalesce=True).with_columns(or_none("old"), or_none("new"))


def _transitions(rows: pl.DataFrame) -> Transitions:
    counts = {(old, new): count for old, new, count in rows.group_by("old", "new").len().iter_rows()}
    return {old: {new: counts.get((old, new), 0) for new in POLICIES if {old, new} != {"none"}} for old in POLICIES}


def _ases(subnets: pl.DataFrame) -> pl.DataFrame:
    """The columns of `AsChange`, for those with the most changed subnets first."""

    def policy(of_subnets: pl.Expr) -> pl.Expr:
        udp, cookie = (of_subnets == "udp").sum(), (of_subnets == "cookie").sum()
        return pl.when(cookie > udp).then(pl.lit("cookie")).when(udp > 0).then(pl.lit("udp")).otherwise(pl.lit("none"))

    ases = subnets.group_by("name").agg(
        old=policy(_old),
        new=policy(_new),
        old_subnets=(_old != "none").sum(),
        new_subnets=(_new != "none").sum(),
        gained_cookie=((_old == "udp") & (_new == "cookie")).sum(),
        lost_cookie=((_old == "cookie") & (_new == "udp")).sum(),
    )
    changed = pl.col("gained_cookie") + pl.col("lost_cookie")
    return ases.cast({"name": pl.String}).sort(changed, "new_subnets", "name", descending=[True, True, False])


def changes_section(result: PolicyChanges) -> Section:
    families = {LABELS[name]: each for name, each in result.families.items() if each.old.clients or each.new.clients}
    header = ("AS", "Old", "New", "Old subnets", "New subnets", "udp to cookie", "cookie to udp")
    by_as = [
        Table(f"{label} ASes whose subnets changed most", header, [astuple(row) for row in (family.by_as or [])[:TOP]])
        for label, family in families.items()
    ]
    return Section(
        "Change in the DPAR landscape",
        list(_findings(result, families)),
        tables=[_moves(f"Subnets, from {result.old} to {result.new}", {k: f.transitions for k, f in families.items()})],
        details=[
            _moves(
                "Subnets, by established clients alone", {k: f.established_transitions for k, f in families.items()}
            ),
            _moves("ASes, by their commoner policy", {k: f.as_transitions or {} for k, f in families.items()}),
            *by_as,
        ],
        cautions=result.cautions,
        notes=result.notes,
        is_lab=result.is_lab,
        guide=LANDSCAPE,
    )


def _findings(result: PolicyChanges, families: dict[str, FamilyTransitions]) -> Iterator[str]:
    for label, family in families.items():
        moves = family.transitions
        yield finding(
            f"{label}: from {result.old} to {result.new}, {moves['udp']['cookie']:,} subnets went from udp to cookie "
            f"and {moves['cookie']['udp']:,} back. {sum(moves['none'].values()):,} became active, and "
            f"{moves['udp']['none'] + moves['cookie']['none']:,} fell silent.",
            "A record that is not kept up would lock out the clients of a subnet that went back or became active.",
        )
        if ases := family.as_transitions:
            gained, lost = ases["udp"]["cookie"], ases["cookie"]["udp"]
            yield f"{label}: {gained:,} ASes went from mostly udp to mostly cookie, and {lost:,} back."


def _moves(title: str, families: dict[str, Transitions]) -> Table:
    rows = [
        (f"{label}, was {old}", *map(row.get, POLICIES))
        for label, transitions in families.items()
        for old, row in transitions.items()
    ]
    return Table(title, ("", *(f"Now {policy}" for policy in POLICIES)), rows)
