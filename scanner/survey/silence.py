"""Finds stretches of a scan that drew fewer answers than chance allows.

The order is random, so open resolvers are spread evenly over it. If k others lie within N positions, the chance that
none falls into a given g of them is (1 - g/N)^k. A stretch is silent when that is below FALSE_ALARM, divided by the
number of answers so far, since each answer ends one more stretch that is put to the test.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

FALSE_ALARM = 1e-4
RECENT = 200  # answers that the hit rate is taken from, so that it may drift


class Stretch(NamedTuple):
    start: int
    stop: int


class Hits:
    """The positions of the latest targets that reached the probe server."""

    def __init__(self, start: int) -> None:
        self._count = 0
        self.begin_at(start)

    def begin_at(self, start: int) -> None:
        """Forgets the hit rate."""
        self._edges = np.array([start - 1], np.int64)  # the hits, after one position that bounds them

    def add(self, positions: ArrayLike) -> None:
        new = np.asarray(positions, np.int64)
        self._edges = np.union1d(self._edges, new[new > self._edges[0]])
        self._count += len(new)
        if len(self._edges) > 2 * RECENT:
            self._edges = self._edges[max(0, int(self._edges.searchsorted(self.good)) - 1 - RECENT) :]

    @property
    def positions(self) -> list[int]:
        return self._edges[1:].tolist()

    def discard(self, positions: ArrayLike) -> None:
        self._edges = np.setdiff1d(self._edges, np.asarray(positions, np.int64))

    def go_back_to(self, position: int) -> None:
        self._edges = self._edges[self._edges < position]
        if not len(self._edges):
            self.begin_at(position)

    @property
    def good(self) -> int:
        """The position up to which the answers show that the path worked."""
        silent = self.first_silent_stretch()
        return silent.start if silent else int(self._edges[-1]) + 1

    def first_silent_stretch(self) -> Stretch | None:
        """Between two answers. Slow ones may yet fill it."""
        gaps, span = np.diff(self._edges) - 1, self._edges[-1] - self._edges[0]
        silent = np.flatnonzero(gaps > span * self._least_silent_share(len(gaps) - 1))
        return Stretch(int(self._edges[silent[0]]) + 1, int(self._edges[silent[0] + 1])) if len(silent) else None

    def is_silent_up_to(self, position: int) -> bool:
        """Since the latest answer."""
        gap, span = position - 1 - self._edges[-1], position - 1 - self._edges[0]
        return bool(gap > 0 and gap > span * self._least_silent_share(len(self._edges) - 1))

    def has_silence_before(self, position: int) -> bool:
        silent = self.first_silent_stretch()
        return bool(silent and silent.start < position) or self.is_silent_up_to(position)

    def _least_silent_share(self, others: int) -> float:
        """The g/N above which a stretch is silent."""
        return -math.expm1(math.log(FALSE_ALARM / max(1, self._count)) / others) if others > 0 else 1
