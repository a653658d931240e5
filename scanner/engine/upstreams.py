"""Questions that wait for their upstream's pace, so that a slow upstream holds up no other."""

import heapq
from collections import defaultdict, deque
from collections.abc import Iterator

from ...protocol.address_set import AddressSet
from .events import Ask
from .pacing import Pace

FIRST_RATE = 200.0


class Upstreams:
    def __init__(self) -> None:
        self.paces: defaultdict[int, Pace] = defaultdict(lambda: Pace(FIRST_RATE))
        self.waiting = 0
        self._queues: dict[int, deque[Ask]] = {}
        self._turns: list[tuple[float, int]] = []  # a heap of the upstreams in `_queues`, by when they are due

    def add(self, question: Ask, upstream: int, first: bool) -> None:
        if upstream not in self._queues:
            self._queues[upstream] = deque()
            heapq.heappush(self._turns, (self.paces[upstream].due, upstream))
        (self._queues[upstream].appendleft if first else self._queues[upstream].append)(question)
        self.waiting += 1

    def next_due(self, now: float) -> Ask | None:
        if not self._turns or self._turns[0][0] > now:
            return None
        upstream = heapq.heappop(self._turns)[1]
        question, pace = self._queues[upstream].popleft(), self.paces[upstream]
        question.ticket = pace.take(now)
        self.waiting -= 1
        if self._queues[upstream]:
            heapq.heappush(self._turns, (pace.due, upstream))
        else:
            del self._queues[upstream]
        return question

    def note(self, question: Ask, failed: bool | None, now: float) -> None:
        if question.ticket and question.upstream is not None:
            self.paces[question.upstream].note(question.ticket, failed, now)

    def remove(self, addresses: AddressSet) -> Iterator[Ask]:
        queues, self._queues, self._turns, self.waiting = self._queues, {}, [], 0
        for upstream, queue in queues.items():
            for question in queue:
                if question.address in addresses:
                    yield question
                else:
                    self.add(question, upstream, first=False)
