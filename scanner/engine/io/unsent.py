"""Probes that the kernel would not send. They are held and tried again, until they leave or their target is at fault.

The error does not say whether the cause is local or lies with one target: a firewall may refuse all, or one address.
So a target is given up only if it keeps failing while other packets leave in between.
"""

import errno
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

from ....protocol.address_set import AddressSet
from ..events import Ask

MOST_HELD = 1024
RETRY_AFTER = 0.02
OTHERS_BETWEEN = 2
# A full queue or a firewall's limit refuses at random, and a route always.
_FAILURES_NEEDED = {errno.ENOBUFS: 50, errno.EAGAIN: 50, errno.EPERM: 20}


@dataclass
class Held:
    question: Ask
    position: int | None  # if it is a sweep's
    error: int
    failed_at: float
    others_left: int  # how many packets had left by its latest failure
    failures: int = 1
    others_between: int = 0


class Unsent:
    """`send` returns 0, or why it failed. `packets_left` counts all that the run has sent."""

    def __init__(self, send: Callable[[Held], int], packets_left: Callable[[], int]) -> None:
        self.failures: Counter[str] = Counter()  # of the targets given up, by errno
        self.given_up: list[Held] = []  # for the caller to take
        self.held: deque[Held] = deque()
        self._send, self._packets_left = send, packets_left
        self._left, self._stuck_since = 0, 0.0

    def stuck_for(self, now: float) -> float:
        """The seconds for which sends have failed and nothing has left."""
        if not self.held or self._left != self._packets_left():
            self._left, self._stuck_since = self._packets_left(), now
        return now - self._stuck_since

    def hold(self, question: Ask, position: int | None, error: int, now: float) -> None:
        self.stuck_for(now)
        self.held.append(Held(question, position, error, now, self._packets_left()))

    def forget_sweep(self) -> None:
        self.held = deque(held for held in self.held if held.position is None)

    def remove(self, addresses: AddressSet) -> list[Held]:
        removed = [held for held in self.held if held.question.address in addresses]
        self.held = deque(held for held in self.held if held.question.address not in addresses)
        return removed

    def send_due(self, may_send: Callable[[int, float], bool], now: float) -> bool:
        """Whether new targets may follow."""
        while self.held and now - self.held[0].failed_at >= RETRY_AFTER:
            if not may_send(self.held[0].question.address, now):
                return False
            self._try_again(self.held.popleft(), now)
        return len(self.held) < MOST_HELD

    def _try_again(self, held: Held, now: float) -> None:
        held.others_between += self._packets_left() > held.others_left
        if not (error := self._send(held)):
            return
        if held.others_between >= OTHERS_BETWEEN and held.failures >= _FAILURES_NEEDED.get(error, 0):
            self.failures[errno.errorcode[error]] += 1
            self.given_up.append(held)
        else:
            held.error, held.failed_at, held.others_left = error, now, self._packets_left()
            held.failures += 1
            self.held.append(held)
