"""Recall: the share of open resolvers that a scan found. The scanner decides by it, and the analysis reports it.

Targets that failed fall into groups: the silent ones, and one for each other outcome and error code. A tally
estimates how many of a group are open resolvers all the same.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from .outcomes import Reply
from .wire import SERVFAIL

SILENT = 0
SAMPLE, CONTROLS = "sample", "controls"
_Z = 1.959964


def group_of(outcome: int, rcode: int | None) -> int:
    return outcome << 12 | (rcode or 0 if outcome == Reply.ERROR else 0)


ANSWERED, SERVFAILED = group_of(Reply.ANSWER, 0), group_of(Reply.ERROR, SERVFAIL)


class MissTally(NamedTuple):
    """A sample: of `base` failures, `missed` + `others` were asked calmly, and `missed` then answered.

    Controls: while `base` resolvers were found, `missed` known ones failed and `others` answered.
    """

    group: int
    method: str
    base: int
    missed: int
    others: int
    failures: int  # in the group, and so the most that it can hide

    @property
    def weight(self) -> float:
        """How many misses each of `missed` stands for."""
        return self.base / max(1, self.others + (self.missed if self.method == SAMPLE else 1))

    @property
    def misses(self) -> float:
        return min(self.missed * self.weight, self.failures)

    @property
    def step(self) -> float:
        """The finest error. With controls, the probes' own luck adds to that of the controls."""
        weight = max(self.weight, 1 / max(1, self.others))
        return min(weight if self.method == SAMPLE else math.sqrt(weight * (weight + 1)), self.failures)

    @property
    def variance(self) -> float:
        if self.method == SAMPLE:
            return self.missed * self.step**2 * (self.others + 4) / (self.missed + self.others + 4)
        return min(self.missed * self.step**2 * (1 + self.missed / max(1, self.others)), self.failures**2)


class Bounded(NamedTuple):
    value: float
    low: float
    high: float


def misses(tallies: Iterable[MissTally]) -> Bounded:
    """With Fay and Feuer's 95% gamma interval for a weighted sum of counts, which also holds when all are 0."""
    tallies = list(tallies)
    value, variance = sum(tally.misses for tally in tallies), sum(tally.variance for tally in tallies)
    step = max((tally.step for tally in tallies), default=0)
    low, high = _gamma_quantile(value, variance, -_Z), _gamma_quantile(value + step, variance + step**2, _Z)
    return Bounded(value, math.floor(low), min(math.ceil(high), sum(tally.failures for tally in tallies)))


def recall(found: int, missed: Bounded) -> Bounded:
    return Bounded(*(found / (found + count) for count in (missed.value, max(missed.high, missed.value), missed.low)))


def is_notable(share: Bounded, is_left_unrepaired: bool) -> bool:
    """Whether a recall deserves a caution."""
    return share.high < 0.99 or (is_left_unrepaired and share.value < 0.98)


def _gamma_quantile(mean: float, variance: float, z: float) -> float:
    """Wilson and Hilferty's approximation."""
    spread = variance / mean**2 / 9 if mean else 0
    return mean * max(0, 1 - spread + z * math.sqrt(spread)) ** 3
