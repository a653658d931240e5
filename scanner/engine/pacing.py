"""How fast one upstream, server or provider may be asked, learned from the share of questions that it fails.

Failures alone do not show a limit, since packets get lost and hosts go away at any rate. So slowing down is a trial.
If the share of failures falls, the lower rate stays and is raised again step by step. If it stays as it was, that share
is tolerated from then on, and the earlier rate comes back.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

WINDOW = 20  # outcomes that are judged together
FAILURES_IN_A_ROW = 6  # which need no whole window
LONGEST_SHUNNING = 120.0  # PowerDNS Recursor and dnsdist turn a server or a client away for a minute


@dataclass(eq=False, slots=True)
class Ticket:
    """One question. Every ticket must be given back to `Pace.note`."""

    sent_at: float
    is_open: bool = True
    failed: bool | None = None  # None: its outcome says nothing about a limit


class _Trial(NamedTuple):
    """How things stood before the slowing down."""

    began: float
    rate: float
    offered: float = 0
    failing: float = 1


class Pace:
    """The rate starts at `first`, and doubles until something fails. Rates are questions a second."""

    def __init__(self, first: float = 100, least: float = 1, most: float = math.inf) -> None:
        self.rate = min(first, most)
        self.due = -math.inf  # when the next question may leave
        self.slowed_at = -math.inf
        self._least, self._most = min(least, most), most
        self._tickets: deque[Ticket] = deque()
        self._window: list[Ticket] = []
        self._outcomes = self._failures = 0
        self._tolerated, self._has_answered = 0.0, False
        self._answered_rate = self._limit = 0.0  # at the latest slowing down; the same, once that has helped
        self._trial: _Trial | None = None

    @property
    def is_limited(self) -> bool:
        """Whether slowing down has helped, or is being tried."""
        return bool(self._limit or self._trial)

    def take(self, now: float) -> Ticket:
        """Books a question, once `due` has come. Up to 50 ms of lateness are made up for."""
        self.due = max(self.due, now - 0.05) + 1 / self.rate
        self._tickets.append(ticket := Ticket(now))
        return ticket

    def note(self, ticket: Ticket, failed: bool | None, now: float) -> None:
        """Outcomes are judged in the order of sending, or the answers would count before the time-outs."""
        if ticket.is_open:
            ticket.is_open, ticket.failed = False, failed
            self._has_answered |= failed is False
        while self._tickets and not self._tickets[0].is_open:
            if (oldest := self._tickets.popleft()).sent_at > self.slowed_at:
                self._count(oldest, now)

    def _count(self, ticket: Ticket, now: float) -> None:
        self._window.append(ticket)
        self._outcomes += ticket.failed is not None
        self._failures += bool(ticket.failed)
        span = ticket.sent_at - self._window[0].sent_at
        is_dead = self._failures == self._outcomes >= FAILURES_IN_A_ROW and self._tolerated**self._outcomes < 0.001
        # Most limits count by the second, so a shorter window would show only their burst.
        # At a crawl, a whole window would take too long to show that the shunning is over.
        is_calm = not self._failures and self._outcomes >= FAILURES_IN_A_ROW and span >= 2
        if is_dead or is_calm or (self._outcomes >= WINDOW and (span >= 1 or self.slowed_at == -math.inf)):
            offered = min(self.rate, (len(self._window) - 1) / span if span else math.inf)
            self._judge(self._failures / self._outcomes, offered, now)
            self._window, self._outcomes, self._failures = [], 0, 0

    def _judge(self, failing: float, offered: float, now: float) -> None:
        trial = self._trial
        if not self._has_answered or failing <= self._tolerated + self._chance():
            if trial and failing > self._tolerated / 2 > 0.03:  # no better than usual, so it was a run of bad luck
                self.rate = trial.rate
            elif trial:
                self._limit = max(self._least, self._answered_rate)
            if failing < self._tolerated or not self._limit:
                self._tolerated += 0.2 * (failing - self._tolerated) * self._has_answered
            self._speed_up(offered)
        elif trial and self._is_futile(trial, failing, offered, now):
            self._tolerated, self.rate, self._trial, self._limit = failing, trial.rate, None, 0
        else:
            self._slow_down(failing, offered, now)

    def _slow_down(self, failing: float, offered: float, now: float) -> None:
        trial = self._trial or _Trial(now, self.rate)
        if not trial.offered and self.slowed_at > -math.inf:  # the very first failures are mixed with a burst
            trial = trial._replace(offered=offered, failing=failing)
        if failing <= 0.9 or not self._trial:  # shunning hides the limit, but does not undo what has just been seen
            self._answered_rate = offered * (1 - failing) if failing <= 0.9 else math.inf
        self._trial, self.slowed_at = trial, now
        self.rate = max(self._least, offered / 8, min(offered / 2, 0.8 * offered * (1 - failing)))

    def _chance(self) -> float:
        """By how much this window's share of failures may exceed the tolerated one by luck."""
        return 2 * math.sqrt(self._tolerated * (1 - self._tolerated) / self._outcomes) + 0.075

    def _is_futile(self, trial: _Trial, failing: float, offered: float, now: float) -> bool:
        """Under a limit, the answers a second stay as they were when the rate falls. Under loss they fall with it."""
        if failing > 0.9:  # as while it shuns us
            return now - trial.began > LONGEST_SHUNNING
        has_fallen = offered * (1 - failing) < trial.offered * (1 - trial.failing) / 3
        return (has_fallen or offered <= self._least) and trial.failing / 3 < failing < 2 * trial.failing + 0.1

    def _speed_up(self, offered: float) -> None:
        """From the rate that was seen to work, which may lag behind the one allowed."""
        is_far_below = not self._limit or offered < min(4 * self._least, self._limit / 2)
        is_near = 0.7 * self._limit <= offered <= 1.15 * self._limit  # further above, the limit was misjudged
        growth = 2 if is_far_below else 1.03 if is_near else 1.25
        self.rate, self._trial = min(self._most, max(self.rate, growth * offered)), None
