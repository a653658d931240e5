"""Onlookers: security gear and services that look up the names that they see go by. They resolve for no target."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ...inputs.as_tables.table import AsTable
from .chains import ONLOOKER_SECONDS

_USUAL = 0.95  # the share of the open resolvers' first steps that set how long a probe may take to reach the server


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
