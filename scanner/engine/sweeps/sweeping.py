"""One run through a stretch of the order: how far it is, when it was where, and how far it is known to be good."""

import bisect
import math
from collections.abc import Iterator

from ....protocol.address_set import AddressSet
from ....protocol.permutation import Permutation
from ..core import Engine, InOrder
from ..events import Ask, Sweep, UpstreamsOf
from ..path import PATIENCE, State

IN_FLIGHT = 0.5  # a crash repeats the probes of this last moment, whose replies may have been on their way
_CHUNK = 4096


class Sweeping:
    """The compiled sender does the sending."""

    def __init__(self, engine: Engine, sweep: Sweep, now: float) -> None:
        self.sweep = sweep
        self.position = self.reached = sweep.start  # all before it have left; none from it on has
        self.good = self.back_to = sweep.start
        self.began, self.ended = now, math.inf
        self._engine, self._times, self._positions = engine, [now], [sweep.start]
        self._begin()

    def _begin(self) -> None:
        self._engine.act(self.sweep)

    def cut(self) -> None:
        """It ends where it has got to."""
        self.sweep = self.sweep._replace(stop=self.reached)
        self._engine.act(self.sweep._replace(start=self.position))

    def moved(self, position: int, reached: int, now: float) -> None:
        self.position, self.reached = min(position, self.sweep.stop), min(reached, self.sweep.stop)
        if self.position > self._positions[-1]:
            self._times.append(now)
            self._positions.append(self.position)
        if self.position == self.sweep.stop:
            self.ended = min(self.ended, now)

    def at(self, moment: float) -> int:
        return self._positions[max(0, bisect.bisect(self._times, moment) - 1)]

    def time_of(self, position: int) -> float:
        """By when the probe at this position had left."""
        return self._times[min(len(self._times) - 1, bisect.bisect(self._positions, position))]

    def follow_path(self, now: float) -> None:
        """Cut chains, and the rows that a killed server lost, precede the last answer. So `back_to` lies before it."""
        path = self._engine.path
        worked_at = now if path.state is State.UNKNOWN else path.worked_at
        self.good = max(self.good, self.at(worked_at - IN_FLIGHT))
        self.back_to = self.position if path.state is State.UNKNOWN else self.at(worked_at - PATIENCE)
        if (old := bisect.bisect(self._times, worked_at - 3 * PATIENCE) - 1) > 1000:
            del self._times[:old], self._positions[:old]

    def ask_another(self) -> bool:
        return False

    def finish(self, question: Ask, now: float) -> None:
        """One of its probes has left, or never will."""


class PacedSweeping(Sweeping):
    """Where each target's upstream is known, each probe waits for that upstream's pace."""

    def __init__(self, engine: Engine, sweep: Sweep, now: float, order: Permutation, upstreams: UpstreamsOf) -> None:
        self._order, self._upstreams_of, self._done = order, upstreams, InOrder(sweep.start)
        super().__init__(engine, sweep, now)
        self._targets = self._listed()

    def _begin(self) -> None:
        list(self._engine.upstreams.remove(~AddressSet()))

    def _listed(self) -> Iterator[tuple[int, int, bool]]:
        for start in range(self.sweep.start, self.sweep.stop, _CHUNK):
            addresses = self._order.addresses(start, start + _CHUNK)
            left_out = self.sweep.left_out.holds(addresses).tolist()
            yield from zip(addresses.tolist(), self._upstreams_of(addresses), left_out, strict=True)

    def cut(self) -> None:
        self.sweep = self.sweep._replace(stop=self.reached)

    def moved(self, position: int, reached: int, now: float) -> None:
        super().moved(self._done.position, self.reached, now)

    def ask_another(self) -> bool:
        while (position := self.reached) < self.sweep.stop:
            (address, upstream, is_left_out), self.reached = next(self._targets), position + 1
            if not (is_left_out or address in self._engine.blocked):
                self._engine.ask(Ask(address, address, self.sweep.attempt, position, upstream))
                return True
            self._engine.counters["skipped"] += not is_left_out
            self._done.finish(position)
        return False

    def finish(self, question: Ask, now: float) -> None:
        if question.attempt == self.sweep.attempt:
            self._done.finish(question.about)
