"""Finds the minutes that look like a flood of forged sources, as docs/methods.md defines them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
from sqlalchemy import Row

from ...db.schema.captures import MINUTES_A_DAY

BRIEF_SHARE, BRIEF_MINUTES = 1 / 24, 120  # of the captures' time, and at most
SURGE = 10  # times the usual number of brief clients
LEAST_SURGE = 100
CROWD = 64  # brief clients in one subnet, as when a victim's prefix is forged
SCATTERED = 0.8  # of the brief clients
LEAST_SCATTERED = 500
RANDOMLY_SPECIAL = 0.1  # of random IPv4 addresses, 14% are special-purpose
REPEATERS_SURGE = 3
LEAST_REPEATERS = 20
ENOUGH_MINUTES = 10  # to tell what is usual
_FILES_SHARE = 0.25  # of what the file with the most holds

_first, _last = pl.col("first_minute"), pl.col("last_minute")


@dataclass(frozen=True)
class Flood:
    first_minute: int  # since 1970
    last_minute: int
    sources: int  # the brief clients that came in those minutes
    repeats: bool  # its sources sent more than one query, so a count of queries does not tell them from real clients
    files: list[str]


def longest_brief_stay(hours: float) -> int:
    """The most minutes from a brief client's first to its last, in captures that ran so long."""
    return max(1, min(int(60 * hours * BRIEF_SHARE), BRIEF_MINUTES))


def minutes_of(clients: pl.DataFrame, brief_stay: int) -> pl.DataFrame:
    """For each source and minute in which a client came or left, the brief ones that did, and the newcomers' traits."""
    is_brief = _last - _first <= brief_stay
    subnet = pl.col("subnet")
    is_stranger = is_brief.all().over(subnet) | (is_brief.sum().over(subnet) >= CROWD)
    came = clients.select(
        "source",
        minute=_first,
        came=is_brief,
        repeaters=is_brief & (pl.col("queries") > 1),
        alone=is_brief & subnet.is_unique(),
        strangers=is_brief & is_stranger,
        special=is_brief & pl.col("special"),
    )
    left = clients.select("source", minute=_last, left=is_brief)
    return add_minutes([part.group_by("source", "minute").sum() for part in (came, left)])


def add_minutes(parts: Sequence[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(parts, how="diagonal").drop_nulls("minute").group_by("source", "minute").sum()


def _surges(column: str) -> pl.Expr:
    return (pl.col(column) >= LEAST_SURGE) & (pl.col(column) > SURGE * _usual(column))


def find_floods(minutes: pl.DataFrame, brief_stay: int, captures: Sequence[Row[Any]]) -> list[Flood]:
    """Each run of flooded minutes, in order."""
    came, left, repeaters, minute = map(pl.col, ("came", "left", "repeaters", "minute"))
    looks_random = (came - repeaters >= SCATTERED * came) | (pl.col("special") >= RANDOMLY_SPECIAL * came)
    is_scattered = (came >= LEAST_SCATTERED) & (pl.col("alone") >= SCATTERED * came) & looks_random
    usual_repeaters = (REPEATERS_SURGE * _usual("repeaters")).fill_null(came / 2)
    flooded = (
        minutes.with_columns(year=(minute // MINUTES_A_DAY).cast(pl.Date).dt.year())
        .with_columns(repeats=(repeaters >= LEAST_REPEATERS) & (repeaters > usual_repeaters))
        .filter(_surges("came") | _surges("left") | is_scattered)
        .group_by("minute")
        .agg(came.sum(), left.sum(), pl.sum("strangers"), pl.col("repeats").any())
        .sort("minute")
    )
    # Sources that stay for a while leave unremarkable minutes between their coming and their leaving.
    longest_gap = pl.when(2 * left < came).then(brief_stay).otherwise(1).shift()
    runs = (
        flooded.group_by(run=(minute.diff() > longest_gap).fill_null(False).cum_sum(), maintain_order=True)
        # Real hosts may wake together too, but mostly beside lasting clients.
        .agg(
            pl.sum("strangers"),
            first=minute.min(),
            last=minute.max(),
            sources=came.sum(),
            repeats=pl.col("repeats").any(),
        )
        .filter(pl.col("sources") >= LEAST_SURGE, 2 * pl.col("strangers") > pl.col("sources"))
    )
    return [
        Flood(first, last, sources, does_repeat, _files(captures, range(first, last + 1)))
        for first, last, sources, does_repeat in runs.select("first", "last", "sources", "repeats").iter_rows()
    ]


def flooded_by_source(minutes: pl.DataFrame, floods: Sequence[Flood]) -> dict[str, int]:
    """Each source's brief clients in the floods' minutes."""
    flooded = [minute for flood in floods for minute in range(flood.first_minute, flood.last_minute + 1)]
    return dict(minutes.filter(pl.col("minute").is_in(flooded)).group_by("source").agg(pl.sum("came")).iter_rows())


def _usual(column: str) -> pl.Expr:
    """The median minute of a source's year; of all sources if it has few minutes; null if they all have few."""
    median, is_enough = pl.col(column).median(), pl.col("minute").n_unique() >= ENOUGH_MINUTES
    return pl.coalesce(
        pl.when(is_enough.over(group)).then(median.over(group)) for group in (["source", "year"], "year")
    )


def _files(captures: Sequence[Row[Any]], minutes: range) -> list[str]:
    """Those that hold the most of these minutes' new clients, the fullest first."""
    spanning = (
        row
        for row in captures
        if row.new_clients
        and row.first_time
        and row.first_time < 60 * minutes.stop
        and row.last_time >= 60 * minutes[0]
    )
    held = [(sum(row.new_clients.get(str(minute), 0) for minute in minutes), row.path) for row in spanning]
    ranked = sorted(held, key=lambda pair: (-pair[0], pair[1]))
    return list(dict.fromkeys(path for count, path in ranked if count > _FILES_SHARE * ranked[0][0]))


def is_of_a_flood(floods: Sequence[Flood]) -> pl.Expr:
    """Whether a client was seen only during one of the floods.

    A flood's thin first or last minute may not count as flooded, so one more is allowed at each end.
    """
    within = ((_first >= flood.first_minute - 1) & (_last <= flood.last_minute + 1) for flood in floods)
    return pl.any_horizontal(pl.lit(False), *within).fill_null(False)
