"""Whether our own path to the other side works, so that its faults are not put down to the targets.

    STARTING --answer--> WORKING <--answer-- UNKNOWN
        |               |   ^   ^               ^
        |          doubt| answer |two answers   |nobody to ask
        |               v   |    |              |
        |              CHECKING  |              |
        |                  |     |              |
        +----silence---> PAUSED -+--------------+

A check is a question to someone who is known to answer. The caller sends one whenever `is_check_due`.
"""

import math
from enum import StrEnum

PATIENCE = 3.0  # for an answer, before silence means anything
CHECKS_TO_PAUSE = 4  # so that a lost packet, or a resolver that has gone, is no outage
ANSWERS_TO_GO_ON = 2

UNANSWERED = "a check went unanswered"


class State(StrEnum):
    STARTING = "starting"  # nothing but checks leaves until one is answered
    UNKNOWN = "unknown"  # there is nobody to ask, so a broken path looks like an empty range
    WORKING = "working"
    CHECKING = "checking"  # the work goes on meanwhile
    PAUSED = "paused"  # nothing but checks leaves


class Path:
    def __init__(self, state: State, now: float, cause: str = UNANSWERED, patience: float = PATIENCE) -> None:
        self.worked_at = -math.inf  # when the latest question left that has been answered
        self._heard_at, self._patience = -math.inf, patience
        self._enter(state, now, cause)

    def _enter(self, state: State, now: float, cause: str = "") -> None:
        self.state, self.since, self.cause = state, now, cause
        self._checks: list[float] = []
        self._answers = 0

    @property
    def is_open(self) -> bool:
        """Whether anything but checks may leave."""
        return self.state not in (State.STARTING, State.PAUSED)

    def answered(self, sent_at: float, now: float) -> None:
        """A slow answer from before a doubt does not clear it."""
        self.worked_at, self._heard_at = max(self.worked_at, sent_at), now
        self._answers += sent_at >= self.since
        needed = {State.UNKNOWN: 0, State.PAUSED: ANSWERS_TO_GO_ON}.get(self.state, 1)
        if self.state is not State.WORKING and self._answers >= needed:
            self._enter(State.WORKING, now)

    def doubt(self, now: float, cause: str = UNANSWERED, is_unknown_too: bool = False) -> None:
        """`is_unknown_too`: there is someone to ask, though nobody has answered yet."""
        if self.state is State.WORKING or (is_unknown_too and self.state is State.UNKNOWN):
            self._enter(State.CHECKING, now, cause)
        elif self.state is State.CHECKING and self.cause == UNANSWERED:
            self.cause = cause

    def tick(self, now: float) -> None:
        is_checking = self.state in (State.STARTING, State.CHECKING) and len(self._checks) >= CHECKS_TO_PAUSE
        if is_checking and now - max(self._checks[0], self._heard_at) > self._patience:
            self.pause(now, self.cause)

    def pause(self, now: float, cause: str) -> None:
        if self.state is not State.PAUSED:
            self._enter(State.PAUSED, now, cause)

    def nobody_to_ask(self, now: float) -> None:
        self._enter(State.UNKNOWN, now)

    def is_check_due(self, now: float) -> bool:
        if self.state in (State.UNKNOWN, State.WORKING):
            return False
        return not self._checks or now - self._checks[-1] >= self._check_interval(now)

    def checked(self, now: float) -> None:
        """A check has left, or has failed to."""
        self._checks.append(now)

    def _check_interval(self, now: float) -> float:
        if self.state is not State.PAUSED:
            return self._patience / CHECKS_TO_PAUSE
        return 0.1 if self._answers and now - self._heard_at < 0.5 else 1 if now - self.since < 60 else 5
