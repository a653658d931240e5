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
_GROWTH = 1.15


@dataclass(eq=False, slots=True)
class Ticket:
    """One question. Every ticket must be given back to `Pace.note`."""

    sent_at: float
    is_open: bool = True
    failed: bool | None = None  # None: its outcome says nothing about a limit


class _Trial(NamedTuple):
    began: float
    rate_before: float
    failing: float  # the share that led to the latest slowing down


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
        self._tolerated, self._has_answered, self._has_limit = 0.0, False, False
        self._trial: _Trial | None = None

    @property
    def is_limited(self) -> bool:
        """Whether slowing down has helped, or is being tried."""
        return self._has_limit or self._trial is not None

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
        is_dead = self._failures == self._outcomes == FAILURES_IN_A_ROW and self._tolerated < 0.5
        if is_dead or self._outcomes == WINDOW:
            span = ticket.sent_at - self._window[0].sent_at
            offered = min(self.rate, (len(self._window) - 1) / span if span else math.inf)
            self._judge(self._failures / self._outcomes, offered, now)
            self._window, self._outcomes, self._failures = [], 0, 0

    def _judge(self, failing: float, offered: float, now: float) -> None:
        if self._trial and self._is_futile(self._trial, failing, now):
            self._tolerated = (failing + self._trial.failing) / 2
            self.rate, self._trial = self._trial.rate_before, None
        elif self._has_answered and failing > self._tolerated + self._chance():
            self._slow_down(failing, offered, now)
        else:
            self._has_limit |= self._trial is not None
            self._tolerated -= 0.2 * max(0, self._tolerated - failing)
            self._speed_up(offered)

    def _chance(self) -> float:
        """By how much a window's share of failures may exceed the tolerated one by luck."""
        return 2 * math.sqrt(self._tolerated * (1 - self._tolerated) / WINDOW) + 1.5 / WINDOW

    def _is_futile(self, trial: _Trial, failing: float, now: float) -> bool:
        if failing > 0.9:  # as while it shuns us
            return now - trial.began > LONGEST_SHUNNING
        has_helped = failing < trial.failing / 2 or 1 - failing > 1.5 * (1 - trial.failing)
        return not has_helped and failing <= 2 * trial.failing + 0.1

    def _slow_down(self, failing: float, offered: float, now: float) -> None:
        trial = self._trial or _Trial(now, self.rate, failing)
        self._trial, self.slowed_at = trial._replace(failing=failing), now
        answered = offered * (1 - failing)
        self.rate = max(self._least, offered / 8, min(offered / 2, 0.8 * answered))

    def _speed_up(self, offered: float) -> None:
        """Far below the rate that failed, it doubles. A rate that was not used shows nothing."""
        is_far_below = not self._has_limit or self.rate < 4 * self._least
        self._trial = None
        self.rate = min(self._most, max(self.rate, min(4 * offered, self.rate * (2 if is_far_below else _GROWTH))))
