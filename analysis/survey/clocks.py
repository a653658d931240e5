"""Puts the times of several machines on one clock, going by the logs alone. docs/methods.md defines the estimates.

A target's answer follows its chain's last step, which sets the scanner against the servers to within a reply's delay.
A challenge is asked for after it was issued, which sets one server against another to within a round trip. Each
estimate comes from the nearest few such pairs, so a clock may drift or be set in mid-scan.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...protocol.outcomes import Arrival
from .chains import PROBE, challenge, drawn_lot

AGREEING_SECONDS = 1  # a smaller offset from the scanner may be no more than the replies' delay

_NEAREST = 15
_SAMPLE = 2000  # answers
_LONGEST_HALF_TRIP = 0.05  # seconds; how far inside its bounds a server's offset is put, at most

Times = NDArray[np.float64]


class Offset(NamedTuple):
    """By how many seconds one clock is ahead of another, at some moments in order."""

    moments: Times
    seconds: Times

    def at(self, times: Times, unknown: float = 0) -> Times:
        """As of the nearest moment."""
        if not len(self.moments):
            return np.full(len(times), unknown)
        return self.seconds[np.searchsorted((self.moments[1:] + self.moments[:-1]) / 2, times)]


def answer_delays(steps: pl.DataFrame, answers: pl.DataFrame) -> pl.DataFrame:
    """For a sample of the answers: when it came (`answered`), and the `server` and `time` of the step that served it.

    That is the final step that the reply names. Where no reply names one, it is the first of the reply's attempt.
    """
    answers = answers.filter(drawn_lot("target") % (len(answers) // _SAMPLE + 1) == 0)
    ends = steps.filter(pl.col("target").is_in(answers["target"].implode())).filter(
        pl.col("outcome") != Arrival.CHALLENGED
    )
    pairs = ends.join(answers.select("target", "challenge", of="attempt", answered="time"), on="target")
    pairs = pairs.filter(pl.col("of").is_null() | (pl.col("of") == pl.col("attempt")))
    if len(named := pairs.filter(pl.col("asked") == pl.col("challenge"))):
        pairs = named
    pairs = pairs.sort("time", "server").unique("target", keep="first")
    return pairs.sort("answered", "target").select(
        "target", "server", "answered", ahead=pl.col("time") - pl.col("answered")
    )


def ahead_of_scanner(delays: pl.DataFrame) -> Offset:
    ahead = delays["ahead"].rolling_median(_NEAREST, min_samples=1, center=True)
    return Offset(delays["answered"].to_numpy(), ahead.to_numpy())


def on_one_clock(steps: pl.DataFrame, delays: pl.DataFrame) -> pl.DataFrame:
    """The steps in the order in which they happened, with times by the busiest server's clock."""
    if steps["server"].min() == steps["server"].max():
        return steps  # one log is in order, even where its clock was set back
    busiest, *others = steps["server"].value_counts().sort(-pl.col("count").cast(pl.Int64), "server")["server"]
    rough = dict(delays.group_by("server").agg(pl.col("ahead").median()).rows())
    server, times = steps["server"].to_numpy(), steps["time"].to_numpy().copy()
    issuer, asker = _crossings(steps)
    # One offset for all of a probe's steps at one server, which so keep their order.
    first_seen = steps.select(pl.col("time").min().over(*PROBE, "server")).to_series().to_numpy()
    is_set = server == busiest
    for other in others:
        is_own = server == other
        to_it, from_it = is_set[issuer] & is_own[asker], is_own[issuer] & is_set[asker]
        upper, lower = (times[asker[to_it]], times[issuer[to_it]]), (times[issuer[from_it]], times[asker[from_it]])
        bounds, closest = (_bounds(lower, upper, first_seen[is_own], count) for count in (_NEAREST, 1))
        at_least, at_most = np.where(bounds[0] > bounds[1], closest, bounds)  # they clash where a clock was set
        guess = rough[other] - rough[busiest] if {other, busiest} <= rough.keys() else 0
        times[is_own] -= _within(guess if abs(guess) >= AGREEING_SECONDS else 0, at_least, at_most)
        is_set |= is_own
    return steps.with_columns(time=times).sort("time", "server", maintain_order=True)


def _crossings(steps: pl.DataFrame) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """The rows at which a challenge was issued, just once, and at which it was asked for at another server."""
    steps = steps.with_row_index("row")
    issued = steps.filter(outcome=int(Arrival.CHALLENGED)).select(challenge("issued"), "row", "server")
    asked = steps.filter(pl.col("step") > 0).select(challenge("asked"), "row", "server")
    pairs = issued.unique("challenge", keep="none").join(asked, on="challenge", suffix=" asked")
    pairs = pairs.filter(pl.col("server") != pl.col("server asked"))
    return pairs["row"].to_numpy(), pairs["row asked"].to_numpy()


def _bounds(lower: tuple[Times, Times], upper: tuple[Times, Times], moments: Times, count: int) -> list[Times]:
    """How far a clock is ahead at least and at most, by so many of the nearest pairs of its times and others'."""
    found = []
    for (own, others), sign in ((lower, -1), (upper, 1)):
        pairs = pl.DataFrame({"moment": own, "ahead": sign * (own - others)}).sort("moment", "ahead")
        tightest = pairs["ahead"].rolling_min(count, min_samples=1, center=True)
        found.append(sign * Offset(pairs["moment"].to_numpy(), tightest.to_numpy()).at(moments, np.inf))
    return found


def _within(guess: float, at_least: Times, at_most: Times) -> Times:
    """Nothing where the clocks may agree. Else the bounds' middle, or nearer the guess if they are far apart."""
    margin = np.minimum((at_most - at_least) / 2, _LONGEST_HALF_TRIP)
    may_agree = (guess == 0) & (at_least <= 0) & (at_most >= 0)
    return np.where(may_agree, 0, np.clip(guess, at_least + margin, at_most - margin))
