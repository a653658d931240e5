"""Onlookers: security gear and services that look up the names that they see go by. They resolve for no target."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ...inputs.as_tables.table import AsTable
from .chains import ONLOOKER_SECONDS, of_bystanders

_USUAL = 0.95  # the share of the open resolvers' first steps that set how long a probe may take to reach the server
_LEAST_TARGETS, _LEAST_PROVEN = 3, 0.25
_AT_ONCE = 0.05  # seconds after an answer, within which a chain is not seen to follow it


def habitual_onlookers(paths: pl.DataFrame, replied: pl.Series) -> pl.Series:
    """The requesters that only ever look on, also where they are as prompt as a parallel upstream.

    They serve no target, though they ask for open ones' names. And they often ask for a name that no upstream would
    have: long after the answer, or for a target that has not `replied`. A chain with a serving requester in it proves
    nothing, since some addresses of a large pool never serve by chance.
    """
    steps = of_bystanders(paths)
    if steps.is_empty():
        return steps["source"]
    of_upstreams = paths.join(steps, on="source", how="anti")
    is_closed = ~pl.col("target").is_in(pl.concat([replied, of_upstreams["target"]]).implode())
    is_late = pl.col("time").min().over("chain") > pl.col("answered") + ONLOOKER_SECONDS
    is_late &= ~pl.col("chain").is_in(of_upstreams["chain"].implode())
    targets = pl.col("target")
    counts = (
        steps.with_columns(is_proven=is_closed | is_late.fill_null(False))
        .group_by("source")
        .agg(
            all=targets.n_unique(),
            open=targets.filter(pl.col("answered").is_not_null()).n_unique(),
            proven=targets.filter("is_proven").n_unique(),
        )
    )
    is_often = pl.col("proven") >= _LEAST_PROVEN * pl.col("all")
    return counts.filter(pl.min_horizontal("open", "proven") >= _LEAST_TARGETS, is_often)["source"]


def possibly_watched(used: pl.DataFrame) -> int:
    """The open resolvers with a chain that counts, though it began after the answer and at a bystander."""
    late = of_bystanders(used).filter(pl.col("step") == 0, pl.col("time") > pl.col("answered") + _AT_ONCE)
    return late["target"].n_unique()


def unanswered_lookups(
    first_steps: pl.DataFrame, usual_delays: pl.Series, serving: pl.Series, onlooking: pl.Series
) -> pl.Series:
    """Of targets that returned no answer, those whose name only an onlooker asked for.

    `first_steps` has each one's first step, with its `delay` since the probe was sent, where that is known.
    `usual_delays` are the same for open resolvers. The requesters are known to be `serving` open resolvers, or to be
    `onlooking` on some, or both, or neither.
    """
    limit = usual_delays.quantile(_USUAL, "higher")
    is_late = pl.lit(False) if limit is None else (pl.col("delay") > limit + ONLOOKER_SECONDS).fill_null(False)
    serves, looks_on = (pl.col("source").is_in(known.implode()) for known in (serving, onlooking))
    is_onlooker = pl.when(serves).then(looks_on & is_late).otherwise(looks_on | is_late)
    return first_steps.filter(is_onlooker, ~pl.col("by_target"))["target"]


@dataclass(frozen=True)
class OnlookingAs:
    asn: int
    name: str | None
    addresses: int
    lookups: int


@dataclass(frozen=True)
class Onlookers:
    targets: int  # whose names they asked for, once in each scan
    addresses: int
    by_as: list[OnlookingAs] | None  # the busiest first; None without an AS table


def onlookers(by_scan: Sequence[pl.DataFrame], targets: int, table: AsTable | None) -> Onlookers:
    """Each frame has an onlooker's `address`, and for how many `targets`' names it asked."""
    lookups = Counter[str]()
    for rows in by_scan:
        lookups.update(dict(rows.rows()))
    return Onlookers(targets, len(lookups), _by_as(lookups, table) if table else None)


def _by_as(lookups: Counter[str], table: AsTable) -> list[OnlookingAs]:
    addresses, totals, names = Counter[int](), Counter[int](), dict[int, str | None]()
    for address, count in sorted(lookups.items()):
        owner = table.owners[table.owner_index(address)]
        addresses[owner.asn] += 1
        totals[owner.asn] += count
        names.setdefault(owner.asn, owner.name)
    in_order = sorted(totals, key=lambda asn: (-totals[asn], asn))
    return [OnlookingAs(asn, names[asn], addresses[asn], totals[asn]) for asn in in_order]
