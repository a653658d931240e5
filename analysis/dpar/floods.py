"""Finds the minutes that look like a flood of forged sources, as docs/methods.md defines them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
from sqlalchemy import Row

from ...db.schema.captures import MINUTES_A_DAY
from .evidence import evidence_of, site_stretches
from .periods import LONGEST_PAUSE
from .selection import Chosen

BRIEF_SHARE, BRIEF_MINUTES = 1 / 24, 120  # of the captures' time, and at most
PASSING_SHARE = 1 / 4  # the same, for a client that did not come as a capture started
LIGHT = 2  # times the captures' time: the most for any client's stay, times its queries after the first
SURGE = 10  # times the usual number of brief clients
LEAST_SURGE = 20  # in a minute
LEAST_SOURCES = 100  # in a flood
CROWD = 64  # brief clients in one subnet, as when a victim's prefix is forged
SCATTERED = 0.8  # of the brief clients
LEAST_SCATTERED = 500
RANDOMLY_SPECIAL = 0.1  # of random IPv4 addresses, 14% are special-purpose
REPEATERS_SURGE = 3
LEAST_REPEATERS = 20
LULL = 5  # minutes, across which a flood goes on
BUSY, VARIED = 20, 0.02  # queries; the least share of a real site's clients that send so many, and that send one
ENOUGH_MINUTES = 10  # to tell what is usual
_FILES_SHARE = 0.25  # of what the file with the most holds

_TRAITS = ("repeaters", "busy", "strangers")  # counted both where clients come and where they leave

_first, _last = pl.col("first_minute"), pl.col("last_minute")


@dataclass(frozen=True)
class Flood:
    first_minute: int  # since 1970
    last_minute: int
    sources: int  # the brief clients that came in those minutes, or that left, if those are far more
    repeats: bool  # its sources sent more than one query, so a count of queries does not tell them from real clients
    files: list[str]


@dataclass(frozen=True)
class Timing:
    """When the captures ran, and so which clients are brief.

    Busy clients all come as a capture starts. Brief ones come evenly, so that a surge of them means something.
    """

    minutes: float
    starts: set[int]  # the minutes in which a site's captures began
    ends: set[int]

    @classmethod
    def of(cls, chosen: Chosen) -> "Timing":
        stretches = [(int(first // 60), int(last // 60)) for first, last in site_stretches(chosen)]
        return cls(60 * evidence_of(chosen).hours, {first for first, _ in stretches}, {last for _, last in stretches})

    @property
    def brief_stay(self) -> int:
        return max(1, min(int(self.minutes * BRIEF_SHARE), BRIEF_MINUTES))

    @property
    def passing_stay(self) -> int:
        return max(1, int(self.minutes * PASSING_SHARE))

    def is_brief(self) -> pl.Expr:
        stay = _last - _first
        early = list({start + later for start in self.starts for later in range(self.brief_stay + 1)})
        is_passing = (stay <= self.passing_stay) & ~_first.is_in(early)
        return (stay <= self.brief_stay) | is_passing | (stay * (pl.col("queries") - 1) <= LIGHT * self.minutes)


def minutes_of(clients: pl.DataFrame, timing: Timing) -> pl.DataFrame:
    """For each source and minute in which a client came or left, the brief ones that did, and their traits."""
    subnet, is_brief = pl.col("subnet"), pl.col("is_brief")
    before, after = _first - _first.min().over(subnet), _last.max().over(subnet) - _last
    has_no_witness = (before <= timing.brief_stay) & (after <= timing.brief_stay)
    marked = clients.with_columns(is_brief=timing.is_brief()).with_columns(
        repeaters=is_brief & (pl.col("queries") > 1),
        busy=(_last - _first <= timing.passing_stay) & (pl.col("queries") >= BUSY),
        strangers=is_brief & (has_no_witness | (is_brief.sum().over(subnet) >= CROWD)),
        alone=is_brief & (pl.len().over(subnet) == 1),
    )
    came = marked.select(
        "source",
        *_TRAITS,
        "alone",
        minute=_first,
        came=is_brief,
        briefest=_last - _first <= timing.brief_stay,  # fewer, so that a small flood stands out
        special=is_brief & pl.col("special"),
    )
    left = marked.select("source", minute=_last, left=is_brief, **{f"{name}_left": name for name in _TRAITS})
    return add_minutes([part.group_by("source", "minute").sum() for part in (came, left)])


def add_minutes(parts: Sequence[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(parts, how="diagonal").drop_nulls("minute").group_by("source", "minute").sum()


def _surges(column: str) -> pl.Expr:
    return (pl.col(column) >= LEAST_SURGE) & (pl.col(column) > SURGE * _usual(column))


def find_floods(minutes: pl.DataFrame, timing: Timing, captures: Sequence[Row[Any]]) -> list[Flood]:
    """Each run of flooded minutes, in order."""
    came, left, minute = map(pl.col, ("came", "left", "minute"))
    looks_random = (came - pl.col("repeaters") >= SCATTERED * came) | (pl.col("special") >= RANDOMLY_SPECIAL * came)
    is_scattered = (came >= LEAST_SCATTERED) & (pl.col("alone") >= SCATTERED * came) & looks_random
    flooded = (
        minutes.sort("minute")
        .with_columns(period=_runs(LONGEST_PAUSE * MINUTES_A_DAY))
        .with_columns(too_many=(REPEATERS_SURGE * _usual("repeaters")).fill_null(came / 2))
        .filter(_surges("came") | _surges("briefest") | _surges("left") | is_scattered)
        .drop("source")
        .group_by("minute", maintain_order=True)
        .sum()
    )
    # Sources that stay for a while leave unremarkable minutes between their coming and their leaving.
    longest_gap = pl.when(2 * left < came).then(timing.passing_stay).otherwise(LULL).shift()
    # Those that come back much later make a run of their own, in which they only leave.
    sources, repeaters, busy, strangers = (
        pl.when(left > 2 * came).then(leaving).otherwise(coming)
        for coming, leaving in (("came", "left"), *((name, f"{name}_left") for name in _TRAITS))
    )
    # A site that captured for a short time brings a surge too, but real clients differ in how much they send.
    is_at_an_edge = minute.is_in(list(timing.starts | timing.ends))
    is_a_site = pl.col("at_an_edge") & (pl.min_horizontal(busy, sources - repeaters) >= VARIED * sources)
    repeats = (repeaters >= LEAST_REPEATERS) & (repeaters > pl.col("too_many"))
    runs = (
        flooded.group_by(run=_runs(longest_gap), maintain_order=True)
        .agg(
            pl.exclude("minute").sum(),
            first=minute.min(),
            last=minute.max(),
            in_a_minute=repeats.any(),
            at_an_edge=is_at_an_edge.any(),
        )
        # Real hosts may wake together too, but mostly beside lasting clients.
        .filter(sources >= LEAST_SOURCES, 2 * strangers > sources, ~is_a_site)
        .select("first", "last", sources, repeats | pl.col("in_a_minute"))
    )
    return [
        Flood(first, last, count, does_repeat, _files(captures, range(first, last + 1)))
        for first, last, count, does_repeat in runs.rows()
    ]


def _runs(longest_gap: int | pl.Expr) -> pl.Expr:
    """Numbers the runs among sorted minutes."""
    return (pl.col("minute").diff() > longest_gap).fill_null(False).cum_sum()


def flooded_by_source(minutes: pl.DataFrame, floods: Sequence[Flood]) -> dict[str, int]:
    """Each source's brief clients in the floods' minutes."""
    flooded = [minute for flood in floods for minute in range(flood.first_minute, flood.last_minute + 1)]
    return dict(minutes.filter(pl.col("minute").is_in(flooded)).group_by("source").agg(pl.sum("came")).iter_rows())


def _usual(column: str) -> pl.Expr:
    """The median minute of a source's period; of all sources if it has few minutes; null if they all have few."""
    median, is_enough = pl.col(column).median(), pl.col("minute").n_unique() >= ENOUGH_MINUTES
    return pl.coalesce(
        pl.when(is_enough.over(group)).then(median.over(group)) for group in (["source", "period"], "period")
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
    """Whether a client was first seen during one of the floods, and last seen during one.

    A flood's thin first or last minute may not count as flooded, so one more is allowed at each end.
    """
    if not floods:
        return pl.lit(False)
    minutes = [minute for flood in floods for minute in range(flood.first_minute - 1, flood.last_minute + 2)]
    return (_first.is_in(minutes) & _last.is_in(minutes)).fill_null(False)
