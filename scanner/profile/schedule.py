"""Whose question comes next.

A resolver has only eight questions, so none may be spent on a broken path. After a question fails, its resolver waits
until some later question, to anyone, has been answered. The engine's checks are control questions that resolvers have
to spare.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence

from ...protocol.address_set import AddressSet
from ...protocol.outcomes import MOST_COPIES, Exclusion, Reply
from ...protocol.questions import CALM_SECONDS, Question
from ..engine.core import LONGEST_WAIT, Engine, InOrder
from ..engine.events import Ask, Exclude, Heard
from ..engine.path import PATIENCE, State
from .questioning import ProfileReply, Questioning, Wanted

RETRY_GAP = 0.5
SHUNNING_GAP = 20.0  # after an outage, a resolver may refuse for a minute to ask the server that failed it
SPARES_KEPT = 1000
CROWD = 20  # so many resolvers under way are worth one question of one of them


class Questionings:
    """`targets` come in the order of their positions, from `start` on."""

    def __init__(
        self, engine: Engine, targets: Iterator[Questioning], start: int, wanted: Wanted, cooldown: float
    ) -> None:
        self.has_begun = False
        self._engine, self._targets, self._wanted, self._cooldown = engine, targets, wanted, cooldown
        self._next, self._done = next(targets, None), InOrder(start)
        self._under_way: dict[int, Questioning] = {}  # by address
        self._resting: list[tuple[float, int, Ask]] = []  # a heap of failed questions, by when the next may follow
        self._held: dict[Questioning, float] = {}  # with the time of the question that failed
        self._spares: deque[Questioning] = deque(maxlen=SPARES_KEPT)
        self._refused_at: dict[int, float] = {}  # by upstream, when it last refused a control
        self._order, self._is_stopping = itertools.count(), False
        self._unreplied, self._sent_at, self._checked_at = 0, -math.inf, -math.inf

    @property
    def checkpoint(self) -> int:
        return self._done.position

    @property
    def reached(self) -> int:
        return self._done.reached

    position = reached

    def back_to(self) -> int:
        return self.reached

    def is_done(self, now: float) -> bool:
        is_over = self._is_stopping or not (self._next or self._under_way)
        return is_over and (self._unreplied <= 0 or now - self._sent_at > self._cooldown)

    def stop(self, now: float) -> None:
        self._is_stopping = True
        list(self._engine.upstreams.remove(~AddressSet()))

    def ask_another(self) -> bool:
        if own := None if self._is_stopping else self._take_next():
            self._ask_next(own, first=False)
        return own is not None

    def _take_next(self) -> Questioning | None:
        while own := self._next:
            self._next, self._done.reached = next(self._targets, None), own.position + 1
            if own.address not in self._engine.blocked:
                self._under_way[own.address] = own
                return own
            self._engine.counters["skipped"] += 1
            self._done.finish(own.position)
        return None

    def _ask_next(self, own: Questioning, first: bool) -> None:
        if self._is_stopping or own.is_over:
            return
        if question := own.next_question(self._wanted):
            ask = self._question(own, question)
            ask.upstream = own.upstream
            self._engine.ask(ask, first)
        else:
            self._end(own)
            self._spares.extend([own] * (own.left > 0 and own.works))

    def _question(self, own: Questioning, question: Question) -> Ask:
        """Only a control is sure to be answered. The others are meant to fail at times, and may take long to."""
        own.asked.append(question)
        is_control = question is Question.CONTROL
        timeout = max(1.5, self._engine.reply_wait) if is_control or question is Question.VERSION else LONGEST_WAIT
        return Ask(own.address, own.address, len(own.asked) - 1, own, shows_limit=is_control, timeout=timeout)

    def _end(self, own: Questioning) -> None:
        own.is_over = True
        self._held.pop(own, None)
        if self._under_way.pop(own.address, None):
            self._done.finish(own.position)

    def left(self, question: Ask, now: float) -> None:
        self._unreplied, self._sent_at = self._unreplied + 1, now

    def dropped(self, question: Ask) -> None:
        own = question.about
        if not own.is_over and own.address in self._engine.blocked:
            self._engine.counters["skipped"] += 1
            if question.attempt == 0:
                self._engine.act(Exclude(own.address, Exclusion.OPT_OUT))
        self._engine.counters["unreachable"] += own.address not in self._engine.blocked
        self._end(own)

    def block(self, addresses: AddressSet) -> None:
        self._spares = deque((own for own in self._spares if own.address not in addresses), SPARES_KEPT)

    def ended(self, question: Ask, reply: Heard | None, now: float) -> None:
        own, number = question.about, question.attempt
        is_awaited = number == len(own.asked) - 1 and question.timeout is not None
        question.timeout = None  # so a later reply to it leads to no second next question
        if reply and reply.copy > MOST_COPIES:
            self._end(own)
            self.block(AddressSet.of_each([own.address]))
        if reply:
            own.received += reply.size
            self._unreplied -= number not in own.replies
            own.note(number, ProfileReply(reply.outcome, reply.rcode, round(1000 * (now - question.sent_at))))
            if own.asked[number] is Question.CONTROL and own.replies[number].is_prompt_refusal:
                self._refused_at[own.upstream] = now
        # A refusal settles a further question, unless the upstream's limit may have caused it.
        is_limited = self._engine.upstreams.paces[own.upstream].is_limited
        if reply and (reply.outcome == Reply.ANSWER or not (own.asked[number].is_for_traits or is_limited)):
            self.has_begun = True
            if is_awaited:
                self._ask_next(own, first=True)
        elif is_awaited:
            heapq.heappush(self._resting, (now + self._gap(own, reply), next(self._order), question))

    def _gap(self, own: Questioning, reply: Heard | None) -> float:
        """A resolver that keeps failing after an outage, or behind a limit, is given time to get over it."""
        if not self._engine.upstreams.paces[own.upstream].is_limited:
            is_shunning = reply and 0 < own.doubted_from < len(own.asked) and not own.works
            return SHUNNING_GAP if is_shunning else RETRY_GAP * bool(reply)
        return SHUNNING_GAP if len(own.asked) > 2 and not own.answered else CALM_SECONDS

    def step(self, now: float) -> None:
        path = self._engine.path
        while self._resting and self._resting[0][0] <= now:
            own = (question := heapq.heappop(self._resting)[2]).about
            pace = self._engine.upstreams.paces[own.upstream]
            failed_at = max(self._refused_at.get(own.upstream, -math.inf), pace.slowed_at)
            if pace.is_limited and failed_at > question.sent_at - CALM_SECONDS:
                own.strained.add(question.attempt)
            if not own.is_over and question.attempt == len(own.asked) - 1:
                self._held[own] = question.sent_at
        is_unchecked = path.state is State.UNKNOWN and not self._can_check()
        for own in [own for own, failed_at in self._held.items() if failed_at < path.worked_at or is_unchecked]:
            del self._held[own]
            self._ask_next(own, first=own.works)
        if self._held and now - path.worked_at > RETRY_GAP:
            path.doubt(now, is_unknown_too=True)

    def go_on(self, paused_for: float, now: float) -> None:
        for own in self._under_way.values():
            if own.asked and len(own.asked) - 1 not in own.answered:
                own.doubted_from = len(own.asked)

    def check(self, now: float) -> Ask | None:
        """A new resolver's first question is a control anyway. One that has answered is the surer."""
        spare = next((own for own in reversed(self._spares) if own.left), None)
        is_first = now - self._checked_at > PATIENCE
        own = (None if spare and not is_first else self._take_next()) or spare or self._one_of_a_crowd()
        if not own:
            return None
        if own is spare:
            self._spares.remove(own)
            self._spares.extendleft([own] * (own.left > 1))
        self._held.pop(own, None)
        self._checked_at = now
        return self._question(own, Question.CONTROL) if own.left else self._end(own)

    def witness(self, address: int, now: float) -> Ask | None:
        return self.check(now) if self._spares else None

    def _idle(self) -> list[Questioning]:
        """Until the path has worked once, any resolver is as good as another."""
        return [own for own in self._held if own.left and (own.answered or not self.has_begun)]

    def _one_of_a_crowd(self) -> Questioning | None:
        return max(self._idle(), key=lambda own: own.left, default=None) if len(self._under_way) >= CROWD else None

    def _can_check(self) -> bool:
        return bool(self._next or self._spares or self._one_of_a_crowd())

    def has_nobody_to_ask(self, now: float) -> bool:
        """A broken path then cannot be told from a refusal, and the questions just go on."""
        return not self._can_check() and now - self._checked_at > 1.5

    def swept(self, position: int, reached: int, now: float) -> None:
        """It has no sweep."""

    def heard(self, replies: Sequence[Heard], now: float) -> None:
        """Each reply is to a single question."""
