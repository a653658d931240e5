"""Whose turn it is. It does no I/O, and is told the time.

A resolver has only eight questions, so none may be spent on a broken path. After a question fails, its resolver is
held until some later question, to anyone, has been answered. Where none comes by itself, the agenda asks a control
question as a check, and it pauses when those fail too.
"""

import heapq
import itertools
import math
import secrets
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...protocol.addresses import Endpoint
from ...protocol.outcomes import Reply
from ...protocol.questions import Question
from .interview import Interview, Response

REPLY_WAIT = 4.0  # before the next question; a later reply still counts
RETRY_GAP = 0.5
SHUNNING_GAP = 20.0  # after an outage, a resolver may refuse for a minute to ask the server that failed it
CHECKS_TO_PAUSE, PATIENCE = 4, 3.0
SENDS_TO_GIVE_UP = 3
SPARES_KEPT = 1000
CROWD = 20  # so many interviews are worth one question of one of them
MOST_UNDER_WAY = 200_000


class Turn(NamedTuple):
    interview: Interview
    question: Question | None  # None: send its latest question, which could not leave
    is_check: bool = False


class _Timer(NamedTuple):
    due: float
    order: int
    interview: Interview
    number: int


class Agenda:
    def __init__(self, fresh: Iterator[Interview], wanted: Sequence[Question], canaries: Sequence[Endpoint]) -> None:
        self.canaries = list(canaries)
        self.under_way: dict[int, Interview] = {}  # by the target in their names
        self.unreachable: list[int] = []  # for the caller to take
        self.is_paused = bool(canaries)  # nothing leaves before one has answered
        self.proven_at = -math.inf  # when the latest question was sent that has been answered
        self._fresh, self._next_fresh, self._wanted = fresh, next(fresh, None), wanted
        self._ready: deque[Interview] = deque()
        self._held: dict[Interview, float] = {}  # with the time of the question that failed
        self._awaited: dict[Interview, int] = {}  # with the number of the question
        self._timers: list[_Timer] = []
        self._spares: deque[Interview] = deque(maxlen=SPARES_KEPT)
        self._order = itertools.count()
        self._checks: list[float] = []  # when each unanswered one was asked for
        self._answer_at = -math.inf

    @property
    def is_done(self) -> bool:
        return not (self._next_fresh or self.under_way)

    def next_turn(self, now: float) -> Turn | None:
        """Interviews under way come before new ones."""
        if self._is_check_due(now) and (check := self._check(now)):
            return check
        while not self.is_paused and (interview := self._ready.popleft() if self._ready else self._take_fresh()):
            if interview.is_over:
                continue
            if interview.failed_sends >= SENDS_TO_GIVE_UP:
                self.unreachable.append(interview.named)
            elif interview.failed_sends:
                return Turn(interview, None)
            elif question := interview.next_question(self._wanted):
                return Turn(interview, question)
            self.end(interview)
        return None

    def _take_fresh(self) -> Interview | None:
        if not (interview := self._next_fresh) or len(self.under_way) >= MOST_UNDER_WAY:
            return None
        self._next_fresh, self.under_way[interview.named] = next(self._fresh, None), interview
        return interview

    def end(self, interview: Interview, is_spare: bool = True) -> None:
        interview.is_over = True
        for table in (self._held, self._awaited):
            table.pop(interview, None)
        self.under_way.pop(interview.named, None)
        if not is_spare and interview in self._spares:
            self._spares.remove(interview)
        elif is_spare and interview.left and interview.works and not interview.failed_sends:
            self._spares.append(interview)

    def sent(self, interview: Interview, now: float) -> None:
        number = len(interview.asked) - 1
        interview.sent_at[number], interview.failed_sends = now, 0
        if not interview.is_over:
            self._awaited[interview] = number
            self._wake(interview, now + REPLY_WAIT)

    def could_not_send(self, interview: Interview, now: float, is_check: bool) -> None:
        interview.failed_sends = max(1, interview.failed_sends + (not is_check))
        if not interview.is_over:
            interview.sent_at[len(interview.asked) - 1] = now
            self._awaited[interview] = len(interview.asked) - 1
            self._wake(interview, now + RETRY_GAP)

    def replied(self, interview: Interview, number: int, response: Response, now: float) -> None:
        interview.note(number, response)
        is_awaited = self._awaited.get(interview) == number
        if response.outcome != Reply.ANSWER:
            if is_awaited:
                self._wake(interview, now + RETRY_GAP)
            return
        self._prove(interview.sent_at.get(number, -math.inf), now)
        if is_awaited:
            del self._awaited[interview]
            self._ready.append(interview)

    def _wake(self, interview: Interview, due: float) -> None:
        heapq.heappush(self._timers, _Timer(due, next(self._order), interview, len(interview.asked) - 1))

    def _prove(self, sent_at: float, now: float) -> None:
        self.proven_at = max(self.proven_at, sent_at)
        if self._checks and sent_at < self._checks[0] - RETRY_GAP:  # a slow answer from before the doubt
            return
        if self.is_paused:
            for interview in (*self._held, *self._awaited):
                if interview.asked[-1:] and len(interview.asked) - 1 not in interview.answered:
                    interview.doubted_from = len(interview.asked)
        self._checks, self._answer_at, self.is_paused = [], now, False

    def tick(self, now: float) -> None:
        """Holds those whose question has failed, and lets go those after whose failure the path has worked."""
        while self._timers and self._timers[0].due <= now:
            _, _, interview, number = heapq.heappop(self._timers)
            if self._awaited.get(interview) != number:
                continue
            is_shunning = 0 < interview.doubted_from <= number and not interview.works and number in interview.responses
            if is_shunning and now < interview.sent_at[number] + SHUNNING_GAP:
                self._wake(interview, interview.sent_at[number] + SHUNNING_GAP)
                continue
            del self._awaited[interview]
            self._held[interview] = interview.sent_at[number]
        self._release(self.proven_at)
        self.is_paused |= self.failed_checks(now)

    def failed_checks(self, now: float) -> bool:
        """Whether enough checks in a row have had their time."""
        return len(self._checks) >= CHECKS_TO_PAUSE and now - self._checks[0] > PATIENCE

    def _release(self, failed_before: float) -> None:
        for interview in [held for held, failed in self._held.items() if failed < failed_before]:
            del self._held[interview]
            self._ready.append(interview)

    def _is_check_due(self, now: float) -> bool:
        if not self._checks:
            return self.is_paused or (bool(self._held) and now - self._answer_at > RETRY_GAP / 2)
        waited = now - self._checks[0]
        return now - self._checks[-1] > (RETRY_GAP if waited < PATIENCE else 1 if waited < 60 else 5)

    def _check(self, now: float) -> Turn | None:
        if interview := self._checker():
            self._checks.append(now)
            return Turn(interview, None if interview.failed_sends else Question.CONTROL, is_check=True)
        # With nobody to ask, a broken path cannot be told from a refusal, and the interviews just go on.
        if not self._has_crowd() and (not self._checks or now - self._checks[-1] > PATIENCE):
            self._checks, self.is_paused = [], False
            self._release(math.inf)
        return None

    def _checker(self) -> Interview | None:
        if self.canaries:
            canary = self.canaries[len(self._checks) % len(self.canaries)]
            return Interview(canary, named=secrets.randbits(24), is_over=True, is_canary=True)
        # A new resolver's first question is a control anyway. One that has answered is the surer.
        if (not self._checks or not self._spares) and (interview := self._fresh_checker()):
            return interview
        while self._spares:
            if (interview := self._spares.pop()).left:
                self._spares.appendleft(interview)
                return interview
        idle = (interview for interview in (*self._held, *self._ready) if self._can_check(interview))
        if not (self._has_crowd() and (interview := max(idle, key=lambda own: own.left, default=None))):
            return None
        if self._held.pop(interview, None) is None:
            self._ready.remove(interview)
        return interview

    def _can_check(self, interview: Interview) -> bool:
        """Until the path has worked once, any resolver is as good as another."""
        return bool(interview.left and (interview.answered or self.proven_at == -math.inf)) and not interview.is_over

    def _has_crowd(self) -> bool:
        return len(list(itertools.islice(filter(self._can_check, self.under_way.values()), CROWD))) == CROWD

    def _fresh_checker(self) -> Interview | None:
        while (interview := self._take_fresh()) and interview.asked:  # one that an earlier run began
            self._ready.append(interview)
        return interview
