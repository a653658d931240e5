"""Whether a scan's path works, how far it is known to have worked, and where to go back to when it did not.

The evidence is replies that hold something from the probe server. It does no I/O, and is told the time.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ...protocol.addresses import Endpoint
from .checks import Check, Checks
from .silence import Hits

IN_FLIGHT = 0.5  # a crash repeats the probes of this last moment, whose replies may have been on their way
PATIENCE = 3.0  # for an answer, before silence means anything
CANARY_INTERVAL = 3.0
ASK_AGAIN_AFTER = 1.0  # so that one lost packet is no outage
# Where open resolvers are too rare for silence to show anything, two of them are asked now and then.
QUIET_SECONDS, QUIET_PROBES = 60.0, 5000
CHECKS_TO_GO_ON = 2
# Once the path is back, the wait for the other resolvers. One that is silent may be gone. One that says SERVFAIL is
# likely to shun the server that failed it, as PowerDNS Recursor does for a minute.
SILENT_WAIT, FAILING_WAIT = 10.0, 90.0
LEAST_SHUNNING, SHUNNING_SHARE = 3, 0.05  # of the resolvers that a repeat asks for the second time
UNPROVEN_WAIT = 8.0  # for resolvers that have never answered a check
FUTILE_REPEATS, MOST_REPEATS = 2, 8  # of a stretch whose silence begins at the same target; at any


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
    asked: dict[Endpoint, float] = field(default_factory=dict[Endpoint, float])  # when each was last asked
    heard: list[Endpoint] = field(default_factory=list[Endpoint])  # once for each check that passed
    first_heard: float = math.inf
    next_check: float = 0
    is_for_shunning: bool = False


class Health:
    def __init__(self, checks: Checks, hits: Hits, start: int, now: float) -> None:
        self.checkpoint = start  # a resume may go on from here
        self.pause: Pause | None = None
        self.unconfirmed = 0  # targets that it let pass, though the doubt about them was not cleared
        self._checks, self._hits = checks, hits
        self._doubted_until = 0
        self._silences: list[int] = []  # where it began, in each pass over the stretch in doubt
        self._begin_pass(start, now)
        if checks.canaries:  # no probe leaves before they have answered
            self.stop("no canary has answered", now)
        elif checks.resolvers and checks.is_proven:  # a resumed scan may start in the last moment of an outage
            self._is_start_in_doubt = True
            self._ask(now)

    def _begin_pass(self, start: int, now: float) -> None:
        self._trail, self._position, self._moved_at = Trail(now, start), start, now
        self._checked = self._settled = start  # up to here: a check passed; replies had time to come
        self._hit_at = self._evidence_at = now
        self._asked_at = self._awaited_since = self._passed_at = -math.inf
        self._is_start_in_doubt = False
        self._known: set[int] = set()  # positions in a repeat that were answered the first time
        self._shunning: set[int] = set()

    def note(self, now: float, position: int, hits: Sequence[int], passed: Sequence[Check]) -> None:
        """Takes in how far the sender has got, the positions that were answered, and the checks that passed."""
        if pause := self.pause:
            pause.heard += [check.resolver for check in passed if check.sent >= pause.began]
            pause.first_heard = min(pause.first_heard, now if pause.heard else math.inf)
            return
        self._trail.add(now, position)
        if position > self._position:
            self._position, self._moved_at = position, now
        passed = [check for check in passed if check.sent >= self._trail.began]
        if hits:
            self._hits.add(hits)
            self._hit_at = now
        if passed:
            self._checked, self._passed_at = max(self._checked, *(check.position for check in passed)), now
            self._is_start_in_doubt &= all(check.position > self._trail.start for check in passed)
        if hits or passed or self.is_blind:
            self._evidence_at, self._settled = now, self._trail.at(now - IN_FLIGHT)
            self.checkpoint = min(self._good(), self._settled)
        # A crash may come before the pause does, so the checkpoint goes back as soon as a silence shows.
        if not self.is_blind and self._hits.has_silence_before(self._trail.at(now - IN_FLIGHT)):
            self.checkpoint = min(self.checkpoint, self._well_before(self._good()))

    def note_failures(self, now: float, positions: Sequence[int]) -> set[int]:
        """Takes in the positions that said SERVFAIL. If too many had answered before, it pauses, and returns those."""
        self._shunning |= self._known.intersection(positions)
        if self.pause or len(self._shunning) < max(LEAST_SHUNNING, SHUNNING_SHARE * len(self._known)):
            return set()
        self.checkpoint = start = self._trail.start
        self.pause = Pause("resolvers shun the probe server", now, start, start, self._position, is_for_shunning=True)
        return self._shunning

    @property
    def is_blind(self) -> bool:
        """With no resolver to ask, a broken path cannot be told from an empty range."""
        return not self._checks.resolvers

    def _good(self) -> int:
        """The position up to which the path is known to have worked."""
        if self._is_start_in_doubt:
            return self._trail.start
        if self._hits.first_silent_stretch():
            return self._hits.good
        if self.is_blind:
            return self._position
        # A check shows that the path works now, not that it did during a silence before.
        return self._hits.good if self._hits.is_silent_up_to(self._checked) else max(self._hits.good, self._checked)

    def is_confirmed(self) -> bool:
        """Whether all that was sent is known to be good, as far as that can be known."""
        return not self.pause and (self.is_blind or self.checkpoint == self._position)

    def watch(self, now: float, is_done: bool) -> None:
        """Asks for the checks that are due, and pauses if the path is in doubt. `is_done`: nothing is left to send."""
        if self.is_blind:
            return
        if self._checks.waiting:  # for a low rate to let them go
            self._asked_at, self._awaited_since = now, now if self._is_awaiting else self._awaited_since
        elif self.pause:
            self._check_in_turn(self.pause, now)
        elif cause := self._doubt(now):
            self.stop(cause, now)
        elif self._is_last_check_due(now) if is_done else self._is_check_due(now):
            self._ask(now)
        else:
            self._checks.try_out(self._trail.start)

    def _ask(self, now: float) -> None:
        self._checks.ask(self._checks.canaries or self._checks.resolvers[:2], self._position)
        self._asked_at = now
        if not self._is_awaiting:
            self._awaited_since = now

    @property
    def _is_awaiting(self) -> bool:
        """Whether nothing has come from the probe server since a check was asked."""
        return self._awaited_since >= self._evidence_at

    def _doubt(self, now: float) -> str | None:
        overdue, silent = self._trail.at(now - PATIENCE), self._hits.first_silent_stretch()
        if silent and silent.stop < overdue:
            return "a stretch drew no answers"
        if now - self._hit_at > PATIENCE and self._hits.is_silent_up_to(overdue):
            return "answers stopped"
        if self._is_start_in_doubt and now - self._trail.began > PATIENCE:
            return "a check went unanswered"
        if self._is_awaiting and now - self._awaited_since > PATIENCE:
            return "a check went unanswered"
        return None

    def _is_check_due(self, now: float) -> bool:
        if self._is_awaiting:
            return now - self._asked_at > ASK_AGAIN_AFTER
        if self._checks.canaries:
            return now - self._asked_at > CANARY_INTERVAL and self._position > self._checked
        return now - self._evidence_at > QUIET_SECONDS and self._position - self._settled > QUIET_PROBES

    def _is_last_check_due(self, now: float) -> bool:
        """One at once, and one when the last probes have had their time."""
        # An unanswered one may just be lost, but only if other answers have come since.
        if self._is_awaiting or (self._passed_at < self._asked_at and now - self._asked_at < ASK_AGAIN_AFTER):
            return False
        return self._checked < self._position or (self._settled < self._position and now - self._moved_at > IN_FLIGHT)

    def _well_before(self, good: int) -> int:
        """Where to go back to. Cut chains, and rows that a killed server lost, precede the last answer."""
        trail = self._trail
        rate = (self._position - trail.start) / max(self._moved_at - trail.began, 0.001)
        return max(good - math.ceil(rate * PATIENCE), min(good, trail.start))

    def stop(self, cause: str, now: float) -> None:
        good = self._good()
        self.checkpoint = self._well_before(good)
        self.pause = Pause(cause, now, good, self.checkpoint, self._position)

    def _check_in_turn(self, pause: Pause, now: float) -> None:
        if now >= pause.next_check:
            resolver = min(self._checks.resolvers, key=lambda r: (r in pause.heard, pause.asked.get(r, 0)))
            self._checks.ask([resolver], pause.back_to)
            is_new = pause.asked.get(resolver, 0) < pause.first_heard < math.inf or now - pause.began < 0.2
            pause.asked[resolver] = now
            pause.next_check = now + (0.25 if is_new else 1 if now - pause.began < 60 else 5)

    def is_back(self, now: float) -> bool:
        """Whether the pause may end."""
        if not (pause := self.pause):
            return False
        unheard = set(self._checks.resolvers) - set(pause.heard)
        wait = FAILING_WAIT if unheard & self._checks.failing else SILENT_WAIT if unheard else 0
        has_waited = len(pause.heard) >= CHECKS_TO_GO_ON and now - pause.first_heard >= wait
        return has_waited or self.is_blind or self._is_hopeless(pause, now)

    def _is_hopeless(self, pause: Pause, now: float) -> bool:
        """The only sign of a fault is that resolvers which never did answer a check do not answer one now."""
        has_other_sign = self._hits.has_silence_before(pause.position)
        return now - pause.began > UNPROVEN_WAIT and self._checks.are_useless() and not has_other_sign

    def go_on(self, now: float) -> int:
        """Ends the pause, and returns the position to send from."""
        pause, self.pause = self.pause, None
        assert pause
        is_futile = pause.good < self._doubted_until and pause.first_heard - pause.began < PATIENCE
        if pause.is_for_shunning or not is_futile:
            self._silences.clear()
        self._silences.append(pause.good)
        # A stretch that stays silent each time, while checks pass at once, is taken to be empty.
        # Short outages in a row look the same, except that each begins at another target.
        is_empty = self._silences.count(pause.good) > FUTILE_REPEATS or len(self._silences) > MOST_REPEATS
        self._doubted_until = pause.position
        if is_hopeless := self._is_hopeless(pause, now):
            self._checks.forget_found()
        if is_hopeless or is_empty:
            self.unconfirmed += pause.position - pause.good
            self._silences, self.checkpoint = [], pause.position
            self._hits.begin_at(pause.position)
        known = {position for position in self._hits.positions if position >= self.checkpoint}
        self._hits.go_back_to(self.checkpoint)
        self._begin_pass(self.checkpoint, now)
        self._known = set() if pause.is_for_shunning else known  # they are waited for only once
        self._checks.failing.clear()
        return self.checkpoint
