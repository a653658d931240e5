"""The engine's core. It takes events and the time, and returns actions.

It watches the path, paces and times single questions, and keeps them from opted-out addresses. A schedule says what
comes next.
"""

import heapq
import itertools
import random
from collections import Counter, deque
from collections.abc import Sequence
from typing import Protocol

from ...base.durations import duration
from ...base.expiring import Expiring
from ...protocol.address_set import AddressSet
from ...protocol.outcomes import Reply
from ...protocol.probe import CHECK_ATTEMPT
from .events import Action, Ask, GoOn, Heard, Pause
from .path import Path, State
from .upstreams import Upstreams

START_PATIENCE = 30.0  # a path that has never worked is more likely a mistake than an outage
LEAST_WAIT, LONGEST_WAIT = 0.5, 4.0  # for a reply, before it counts as silence
MOST_WAITING = 200_000
_LATE_REPLIES = 60.0  # seconds for which a reply still finds its question
_SERIALS = 2**24  # they stand where a target would, and so stay in 0.0.0.0/8, where no host is


class Schedule(Protocol):
    @property
    def checkpoint(self) -> int:
        """The position from which a resume must go on."""
        ...

    @property
    def position(self) -> int: ...

    @property
    def reached(self) -> int:
        """The position from which no target's first turn has come."""
        ...

    @property
    def has_begun(self) -> bool: ...

    def is_done(self, now: float) -> bool: ...

    def step(self, now: float) -> None:
        """Called at each tick while the path is open."""

    def ask_another(self) -> bool:
        """Asks the next target, if any, since every upstream's questions are waiting for their turn."""
        ...

    def check(self, now: float) -> Ask | None:
        """A question that should be answered if the path works."""

    def witness(self, address: int, now: float) -> Ask | None:
        """A question that need not be answered, since it only has to leave. One to this address has left before."""

    def has_nobody_to_ask(self, now: float) -> bool: ...

    def swept(self, position: int, reached: int, now: float) -> None: ...

    def heard(self, replies: Sequence[Heard], now: float) -> None:
        """Every reply, before `ended`."""

    def ended(self, question: Ask, reply: Heard | None, now: float) -> None:
        """A question was replied to, or has timed out. A later reply ends it again."""

    def left(self, question: Ask, now: float) -> None: ...

    def dropped(self, question: Ask) -> None:
        """It will never leave: its address has opted out, or cannot be reached."""

    def block(self, addresses: AddressSet) -> None: ...

    def back_to(self) -> int:
        """Where it would go on from after a pause."""
        ...

    def go_on(self, paused_for: float, now: float) -> None: ...

    def stop(self, now: float) -> None:
        """The user has interrupted it."""


class Engine:
    schedule: Schedule  # which needs the engine, and so is set afterwards

    def __init__(
        self, blocked: AddressSet, canaries: Sequence[tuple[int, int]], max_outage: float, seed: int, now: float
    ) -> None:
        self.blocked, self.canaries = blocked, deque(canaries)
        self.path = Path(State.STARTING, now, "no canary has answered") if canaries else Path(State.UNKNOWN, now)
        self.upstreams, self.chance = Upstreams(), random.Random(seed)
        self.counters: Counter[str] = Counter()
        self.paused_at: float | None = None
        self._max_outage, self._serial = max_outage, self.chance.randrange(_SERIALS)
        self._actions: list[Action] = []
        self._asked: Expiring[tuple[int, int], Ask] = Expiring(2 * MOST_WAITING)
        self._awaited: set[Ask] = set()
        self._deadlines: list[tuple[float, int, Ask]] = []
        self._order = itertools.count()
        self._delays: deque[float] = deque(maxlen=20)
        self._check: Ask | None = None  # of the path, until it has left

    # Events

    def tick(self, now: float, room: int, send_error: str | None = None) -> list[Action]:
        """`room` is for so many more questions. `send_error` is set while nothing can be sent."""
        while self._deadlines and self._deadlines[0][0] <= now:
            if (question := heapq.heappop(self._deadlines)[2]) in self._awaited:
                self._end(question, None, now)
        self._watch_path(now, send_error)
        if self.path.is_open:
            self.schedule.step(now)
            self._release(now, room)
        return self.take_actions()

    def take_actions(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions

    def sent(self, question: Ask, now: float) -> None:
        """A check that could not leave counts too, since it will not be tried again."""
        question.sent_at = now
        self._asked.put((question.named, question.attempt), question, now + _LATE_REPLIES)
        self._awaited.add(question)
        heapq.heappush(self._deadlines, (now + (question.timeout or self.reply_wait), next(self._order), question))
        if not question.shows_limit:
            self.upstreams.note(question, None, now)
        if question is self._check:
            self._check = None
            self.path.checked(now)
        if question.canary_port is None:
            self.schedule.left(question, now)

    def unsent(self, question: Ask, now: float) -> None:
        """It will never leave."""
        self.upstreams.note(question, None, now)
        self._check = None if question is self._check else self._check
        if question.canary_port is None:
            self.schedule.dropped(question)

    def heard(self, replies: Sequence[Heard], now: float) -> None:
        self.schedule.heard(replies, now)
        for reply in replies:
            if question := self._asked.get(reply[:2], now):
                self._end(question, reply, now)

    def block(self, addresses: AddressSet, now: float) -> None:
        self.blocked |= addresses
        self.canaries = deque(canary for canary in self.canaries if canary[0] not in addresses)
        self.schedule.block(addresses)
        for question in list(self.upstreams.remove(addresses)):
            self.unsent(question, now)

    def outage(self, now: float) -> str | None:
        """Why to give up, if it is time to."""
        patience = self._max_outage if self.schedule.has_begun else min(self._max_outage, START_PATIENCE)
        if self.paused_at is None or now - self.paused_at < patience:
            return None
        return f"paused for {duration(patience)} ({self.path.cause})"

    # For the schedule

    def act(self, action: Action) -> None:
        self._actions.append(action)

    def ask(self, question: Ask, first: bool = False) -> None:
        """With `first`, before others that wait for the same upstream."""
        if question.upstream is None:
            self.act(question)
        else:
            self.upstreams.add(question, question.upstream, first)

    def new_check(self, address: int, about: object = None) -> Ask:
        """Its name is one that no cache holds, and that no figure of the survey counts."""
        self._serial = (self._serial + 1) % _SERIALS
        return Ask(address, self._serial, CHECK_ATTEMPT, about)

    @property
    def reply_wait(self) -> float:
        return min(LONGEST_WAIT, max(LEAST_WAIT, 2 * max(self._delays, default=1)))

    def _end(self, question: Ask, reply: Heard | None, now: float) -> None:
        is_first = question in self._awaited
        self._awaited.discard(question)
        is_check = question.attempt == CHECK_ATTEMPT
        # A resolver that has given a whole answer truncates because the chain was long. A canary may always do so.
        is_cut = is_check and question.canary_port is None and reply and reply.outcome == Reply.TRUNCATED
        if reply and (reply.reached_server or is_cut):
            self._delays.append(now - question.sent_at)
            self.path.answered(question.sent_at, now)
            self.counters["checks_answered"] += is_check and is_first
        self.upstreams.note(question, not (reply and reply.outcome == Reply.ANSWER), now)
        if question.canary_port is None:
            self.schedule.ended(question, reply, now)

    def _watch_path(self, now: float, send_error: str | None) -> None:
        path = self.path
        path.tick(now)
        if send_error:
            path.pause(now, send_error)
        if path.is_check_due(now) and not self._check:
            if not (self.canaries or send_error) and self.schedule.has_nobody_to_ask(now):
                path.nobody_to_ask(now)
            elif check := self._canary_check() if self.canaries else self.schedule.check(now):
                self._check = check
                self.act(check)
        if path.state is State.PAUSED and self.paused_at is None:
            self.paused_at = now
            self.counters["pauses"] += 1
            self.act(Pause(path.cause, self.schedule.position, self.schedule.back_to()))
        elif self.paused_at is not None and path.is_open:
            self.act(GoOn(self.schedule.back_to(), now - self.paused_at))
            self.schedule.go_on(now - self.paused_at, now)
            self.paused_at = None

    def _canary_check(self) -> Ask:
        address, port = self.canaries[0]
        self.canaries.rotate()
        check = self.new_check(address)
        check.canary_port = port
        return check

    def _release(self, now: float, room: int) -> None:
        """Questions that are under way come before new targets."""
        new_targets = 4 * room
        while room > 0:
            if question := self.upstreams.next_due(now):
                self.act(question)
                room -= 1
            elif new_targets and self.upstreams.waiting < MOST_WAITING and self.schedule.ask_another():
                new_targets -= 1
            else:
                break


class InOrder:
    """Positions that are begun in order and finished in any. Every one before `position` is finished."""

    def __init__(self, start: int) -> None:
        self.position = self.reached = start
        self._finished: set[int] = set()

    def finish(self, position: int) -> None:
        if position >= self.position:
            self._finished.add(position)
        while self.position in self._finished:
            self._finished.remove(self.position)
            self.position += 1
