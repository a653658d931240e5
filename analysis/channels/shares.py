"""The share of domains that support a channel: in all, and in groups."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ..views.intervals import wilson
from ..views.sections import share
from .verdicts import IS_MEASURED, OF_THE_NAME, PROBED, TRAITS, RoundVerdicts, over_addresses


@dataclass(frozen=True)
class Support:
    """How many support a channel, of those with a verdict."""

    share: float | None
    supported: int
    of: int
    interval: tuple[float, float] | None  # Wilson's, at 95%

    @staticmethod
    @functools.lru_cache(4096)  # a long list has many small groups
    def counted(hits: int, total: int) -> "Support":
        if not total:
            return Support(None, 0, 0, None)
        interval = wilson(hits, total)
        return Support(interval.value, hits, total, (interval.low, interval.high))

    @classmethod
    def among(cls, verdicts: pl.Series) -> "Support":
        """The share of true verdicts. Unknowns stay outside the denominator."""
        return cls.counted(int(verdicts.sum()), verdicts.count())


@dataclass(frozen=True)
class Bounds:
    """The share of all listed domains, if those without a verdict all went one way."""

    without_verdict: int
    low: float | None
    high: float | None

    @classmethod
    def around(cls, found: Support, listed: int) -> "Bounds":
        missing = listed - found.of
        return cls(missing, share(found.supported, listed), share(found.supported + missing, listed))


@dataclass(frozen=True)
class Group:
    """Support among the domains of one range of ranks, one TLD, one provider or one AS."""

    name: str
    measured: int
    support: dict[str, Support]
    unmeasured: int
    traits: dict[str, Support]
    only_here: int  # measured domains that no other group has


def groups(rows: pl.DataFrame, lts_columns: Sequence[str]) -> list[Group]:
    """Of rows that have a `group`, in their order."""
    channels, traits = (*PROBED, *lts_columns), (*TRAITS, *OF_THE_NAME)
    is_only_here = IS_MEASURED & (IS_MEASURED.sum().over("name") == 1)
    counts = (
        rows.with_columns(only_here=is_only_here)
        .group_by("group", maintain_order=True)
        .agg(
            pl.col(*channels, *traits, "only_here").sum(),
            pl.col(*channels, *traits).count().name.prefix("of_"),
            measured=IS_MEASURED.sum(),
            unmeasured=IS_MEASURED.not_().sum(),
        )
    )
    return [
        Group(
            row["group"],
            row["measured"],
            {column: Support.counted(row[column], row[f"of_{column}"]) for column in channels},
            row["unmeasured"],
            {column: Support.counted(row[column], row[f"of_{column}"]) for column in traits},
            row["only_here"],
        )
        for row in counts.iter_rows(named=True)
    ]


def largest_first(found: list[Group]) -> list[Group]:
    return sorted(found, key=lambda group: (-group.measured - group.unmeasured, group.name))


def by_own_servers(verdicts: RoundVerdicts, group: pl.Expr, lts_columns: Sequence[str]) -> pl.DataFrame:
    """A row for each domain and each `group` of its addresses, with the verdicts over that group's addresses alone."""
    servers = verdicts.servers.with_columns(group=group)
    own = over_addresses(servers, "group", lts_columns=lts_columns)
    rows = servers.select("name", "group").unique().join(own, ["name", "group"], "left")
    rows = rows.with_columns(pl.col("live_addresses").fill_null(0))
    of_the_zone = verdicts.domains.select("name", "answers_ns", "chain")
    return rows.join(of_the_zone, "name").with_columns(pl.when(IS_MEASURED).then(c) for c in ("answers_ns", "chain"))
