"""Whether a scan's path works, how far it is known to have worked, and where to go back to when it did not.

The evidence is replies that hold something from the probe server. It does no I/O, and is told the time.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

from .checks import Check, Checks
from .silence import Hits

IN_FLIGHT = 0.5  # a crash repeats the probes of this last moment, whose replies may have been on their way
PATIENCE = 3.0  # for an answer, before silence means anything
CANARY_INTERVAL = 3.0
# Where open resolvers are too rare for silence to show anything, two of them are asked now and then.
QUIET_SECONDS, QUIET_PROBES = 60.0, 5000
CHECKS_TO_GO_ON = 2
FUTILE_REPEATS = 2


class Trail:
    """How far the sender had got at each recent moment."""

    def __init__(self, now: float, position: int) -> None:
        self.began, self.start = now, position
        self._times, self._positions = [now], [position]

    def add(self, now: float, position: int) -> None:
        self._times.append(now)
        self._positions.append(position)
        if self._times[0] < now - 4 * PATIENCE:
            old = bisect.bisect(self._times, now - 2 * PATIENCE) - 1
            del self._times[:old], self._positions[:old]

    def at(self, moment: float) -> int:
        return self._positions[max(0, bisect.bisect(self._times, moment) - 1)]


@dataclass
class Pause:
    cause: str
    began: float
    good: int  # where the doubt begins
    back_to: int
    position: int  # how far the sender had got
    asked: int = 0
    passed: int = 0
    next_check: float = 0


class Health:
    def __init__(self, checks: Checks, hits: Hits, start: int, now: float) -> None:
        self.checkpoint = start  # a resume may go on from here
        self.pause: Pause | None = None
        self._checks, self._hits = checks, hits
        self._doubted_until = self._futile = 0
        self._begin_pass(start, now)

    def _begin_pass(self, start: int, now: float) -> None:
        self._trail, self._position, self._moved_at = Trail(now, start), start, now
        self._checked = self._settled = start  # up to here: a check passed; replies had time to come
        self._evidence_at, self._asked_at = now, -math.inf
        self._awaited = False

    def note(self, now: float, position: int, hits: Sequence[int], passed: Sequence[Check]) -> None:
        """Takes in how far the sender has got, the positions that were answered, and the checks that passed."""
        if self.pause:
            self.pause.passed += sum(check.sent >= self.pause.began for check in passed)
            return
        self._trail.add(now, position)
        if position > self._position:
            self._position, self._moved_at = position, now
        passed = [check for check in passed if check.sent >= self._trail.began]
        if hits:
            self._hits.add(hits)
        if passed:
            self._checked, self._awaited = max(self._checked, *(check.position for check in passed)), False
        if hits or passed or self.is_blind:
            self._evidence_at, self._settled = now, self._trail.at(now - IN_FLIGHT)
            self.checkpoint = min(self._good(), self._settled)

    @property
    def is_blind(self) -> bool:
        """With no resolver to ask, a broken path cannot be told from an empty range."""
        return not self._checks.resolvers

    def _good(self) -> int:
        if silent := self._hits.first_silent_stretch():
            return silent.start
        return self._position if self.is_blind else max(self._hits.good, self._checked)

    def is_confirmed(self) -> bool:
        """Whether all that was sent is known to be good, as far as that can be known."""
        return not self.pause and (self.is_blind or self.checkpoint == self._position)

    def watch(self, now: float, is_done: bool) -> None:
        """Asks for the checks that are due, and pauses if the path is in doubt. `is_done`: nothing is left to send."""
        if self.pause:
            self._check_in_turn(self.pause, now)
        elif self.is_blind:
            return
        elif cause := self._doubt(now):
            self.stop(cause, now)
        elif self._is_check_due(now, is_done):
            self._checks.ask(self._checks.canaries or self._checks.resolvers[:2], self._position)
            self._asked_at, self._awaited = now, True

    def _doubt(self, now: float) -> str | None:
        overdue, silent = self._trail.at(now - PATIENCE), self._hits.first_silent_stretch()
        if silent and silent.stop < overdue:
            return "a stretch drew no answers"
        if now - self._evidence_at < PATIENCE:
            return None
        if self._awaited and now - self._asked_at > PATIENCE:
            return "a check went unanswered"
        return "answers stopped" if self._hits.is_silent_up_to(overdue) else None

    def _is_check_due(self, now: float, is_done: bool) -> bool:
        # A check that is overdue may just be lost, if other answers have come since.
        if self._awaited and not (now - self._asked_at > PATIENCE and self._evidence_at > self._asked_at):
            return False
        if is_done:  # one at once, and one when the last probes have had their time
            waited = self._settled < self._position and now - self._moved_at > IN_FLIGHT
            return self._checked < self._position or waited
        if self._checks.canaries:
            return now - self._asked_at > CANARY_INTERVAL
        return now - self._evidence_at > QUIET_SECONDS and self._position - self._settled > QUIET_PROBES

    def stop(self, cause: str, now: float) -> None:
        """Pauses. Chains that were under way when the path broke began a little before the last answer."""
        good, trail = self._good(), self._trail
        rate = (self._position - trail.start) / max(self._moved_at - trail.began, 0.001)
        back_to = max(good - math.ceil(rate * PATIENCE), min(good, trail.start))
        self.pause, self.checkpoint = Pause(cause, now, good, back_to, self._position), back_to

    def _check_in_turn(self, pause: Pause, now: float) -> None:
        if now >= pause.next_check and (resolvers := self._checks.resolvers):
            self._checks.ask([resolvers[pause.asked % len(resolvers)]], pause.back_to)
            pause.asked += 1
            pause.next_check = now + (5 if now - pause.began > 60 else 1 if pause.asked > pause.passed + 1 else 0.25)

    def is_back(self) -> bool:
        return bool(self.pause and (self.pause.passed >= CHECKS_TO_GO_ON or self.is_blind))

    def go_on(self, now: float) -> int:
        """Ends the pause, and returns the position to send from."""
        pause, self.pause = self.pause, None
        assert pause
        # A stretch that stays silent each time, while checks pass at once, really is empty.
        is_futile = pause.good < self._doubted_until and now - pause.began < PATIENCE
        self._futile, self._doubted_until = (self._futile + 1) * is_futile, pause.position
        if self._futile >= FUTILE_REPEATS:
            self._futile, self.checkpoint = 0, pause.position
            self._hits.begin_at(pause.position)
        self._hits.go_back_to(self.checkpoint)
        self._begin_pass(self.checkpoint, now)
        return self.checkpoint
