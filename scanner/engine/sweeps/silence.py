"""Finds stretches of a scan that drew fewer answers than chance allows.

The order is random, so open resolvers are spread evenly over it. If k others lie within N positions, the chance that
none falls into a given g of them is (1 - g/N)^k. A stretch is silent when that is below FALSE_ALARM, divided by the
number of answers, since each answer ends one more stretch that is put to the test.

A stretch with some answers is a dip if a lower rate inside it explains the answers far better than one rate for all.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FALSE_ALARM = 1e-4
DIP_EVIDENCE = 14.0  # the log of the likelihood ratio; chance reaches it in under 1 block of 1,000
CUT_OFF = 0.01
_BINS = 200


class Silence:
    """From `start` on. The hit rate to expect begins with `hits` in `span` earlier positions."""

    def __init__(self, start: int, hits: int = 0, span: int = 0) -> None:
        self.latest = self._settled = start - 1  # the furthest hit; the furthest that no slower one will precede
        self._origin, self._hits = start - 1 - span, hits
        self._unsettled: list[int] = []
        self._longest = range(0)

    def add(self, positions: Sequence[int]) -> None:
        self._unsettled += positions
        self._hits += len(positions)
        self.latest = max(self.latest, max(positions, default=0))

    def silent_stretch(self, settled: int) -> range | None:
        """Between two answers, up to the position whose replies have had their time. Later hits may show one."""
        self._unsettled.sort()
        passed = 0
        for position in self._unsettled:
            if position >= settled:
                break
            if position - self._settled - 1 > len(self._longest):
                self._longest = range(self._settled + 1, position)
            self._settled, passed = max(self._settled, position), passed + 1
        del self._unsettled[:passed]
        return self._longest if self._is_silent(len(self._longest), self.latest, self._hits - 1) else None

    def is_silent_up_to(self, position: int) -> bool:
        """Since the latest answer."""
        return self._is_silent(position - 1 - self.latest, position - 1, self._hits)

    def _is_silent(self, gap: int, end: int, others: int) -> bool:
        if gap <= 0 or others <= 0:
            return False
        return gap > (end - self._origin) * -math.expm1(math.log(FALSE_ALARM / self._hits) / others)


class Earliness(NamedTuple):
    """So many resolvers were found, all within this first share of a block."""

    found: int
    share: float


def cut_off(upstreams: Mapping[int, Earliness]) -> set[int]:
    """Those whose resolvers stopped turning up sooner than chance allows.

    A pool has several marks, so they are also judged together. Early finds get more controls and so are likelier to be
    among those judged: one that has had a control lies in the first share s with a chance of about s(1 - ln s).
    """
    found, share = sum(own.found for own in upstreams.values()), max([0, *(own.share for own in upstreams.values())])
    if found > 1 and (share * (1 - math.log(share))) ** found < CUT_OFF:
        return set(upstreams)
    rare = CUT_OFF / max(1, len(upstreams))
    return {mark for mark, own in upstreams.items() if own.found > 1 and own.share**own.found < rare}


def deepest_dip(block: range, hits: Sequence[int], controls: Sequence[int], passed: Sequence[int]) -> range | None:
    """By the positions of the hits, of all controls, and of those that were answered."""
    edges = np.linspace(block.start, block.stop, min(_BINS, len(block)) + 1).round().astype(np.int64)
    firsts, lasts = np.triu_indices(len(edges), 1)

    def within(positions: Sequence[int]) -> NDArray[np.int64]:
        before = np.sort(positions).searchsorted(edges)
        return before[lasts] - before[firsts]

    evidence = _evidence(within(hits), edges[lasts] - edges[firsts], len(hits), len(block))
    if len(passed) < len(controls):
        evidence += _evidence(within(passed), within(controls), len(passed), len(controls))
    evidence[firsts == 0] += 4  # there are far fewer of these, and no control can have been sent yet
    if evidence[best := evidence.argmax()] < DIP_EVIDENCE:
        return None
    return range(int(edges[firsts[best]]), int(edges[lasts[best]]))


def _evidence(inside: NDArray[np.int64], tries: NDArray[np.int64], answers: int, all_tries: int) -> NDArray[np.float64]:
    """For each stretch, the log of the binomial likelihood ratio, or 0 unless it did worse than the rest."""
    apart = _log_likelihood(inside, tries) + _log_likelihood(answers - inside, all_tries - tries)
    together = _log_likelihood(np.array(answers), np.array(all_tries))
    return np.where(inside * all_tries < answers * tries, apart - together, 0)


def _log_likelihood(answers: NDArray[np.int64], tries: NDArray[np.int64]) -> NDArray[np.float64]:
    def x_log_x(count: NDArray[np.int64]) -> NDArray[np.float64]:
        return np.log(np.maximum(count, 1).astype(np.float64)) * count.astype(np.float64)

    return x_log_x(answers) + x_log_x(tries - answers) - x_log_x(tries)
