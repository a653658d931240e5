"""Probes that the kernel would not send. They are held and tried again, until they leave or their target is at fault.

The error does not say whether the cause is local or lies with one target: a firewall may refuse all, or one address.
So a target is given up only if it keeps failing while other packets leave in between.
"""

import errno
from collections import Counter, deque
from dataclasses import dataclass

from ...protocol.address_set import AddressSet
from ...protocol.addresses import Endpoint, ipv4_text
from .checks import Checks
from .sender import Sender

MOST_HELD = 1024
RETRY_AFTER = 0.02
WITNESS_AFTER = 0.25
OTHERS_BETWEEN = 2
# A full queue or a firewall's limit refuses at random, and a route always.
_FAILURES_NEEDED = {errno.ENOBUFS: 50, errno.EAGAIN: 50, errno.EPERM: 20}


@dataclass
class _Held:
    position: int
    target: int
    error: int
    failed_at: float
    others_left: int  # how many packets had left by its latest failure
    failures: int = 1
    others_between: int = 0


class Refused:
    def __init__(self, sender: Sender, checks: Checks, port: int) -> None:
        self.sent = 0
        self.failures: Counter[str] = Counter()  # of the targets given up, by errno
        self.given_up: list[int] = []  # for the caller to take
        self._sender, self._checks, self._port = sender, checks, port
        self._held: deque[_Held] = deque()
        self._blocked = AddressSet()
        self._left, self._stuck_since, self._witnessed_at = 0, 0.0, 0.0

    def __len__(self) -> int:
        return len(self._held)

    @property
    def position(self) -> int:
        """Every target before it is sent, skipped or given up."""
        return min((held.position for held in self._held), default=self._sender.position)

    @property
    def errors(self) -> set[int]:
        return {held.error for held in self._held}

    @property
    def packets_left(self) -> int:
        return self._sender.sent + self.sent + self._checks.sent

    def stuck_for(self, now: float) -> float:
        """The seconds for which sends have failed and nothing has left."""
        return now - self._stuck_since if self._held and self._left == self.packets_left else 0

    def forget(self) -> None:
        self._held.clear()

    def block(self, addresses: AddressSet) -> None:
        self._blocked = addresses
        self._held = deque(held for held in self._held if held.target not in addresses)

    def take_from_sender(self, now: float) -> None:
        if not self._held or self._left != self.packets_left:
            self._left, self._stuck_since = self.packets_left, now
        self._held.extend(_Held(*refused, now, self.packets_left) for refused in self._sender.refused)
        self._sender.refused.clear()

    def send_due(self, now: float) -> bool:
        """Whether the sender may go on with new targets."""
        while self._held and now - self._held[0].failed_at >= RETRY_AFTER:
            if not self._sender.may_send(self._held[0].target, now):
                return False
            self._try_again(self._held.popleft(), now)
        is_full = len(self._held) >= MOST_HELD
        if (is_full or self._sender.finished) and min(self.stuck_for(now), now - self._witnessed_at) > WITNESS_AFTER:
            self._send_witness(now)
        return not is_full

    def _try_again(self, held: _Held, now: float) -> None:
        held.others_between += self.packets_left > held.others_left
        if not (error := self._sender.send_one(held.target, held.target, self._sender.attempt)):
            self.sent += 1
        elif held.others_between >= OTHERS_BETWEEN and held.failures >= _FAILURES_NEEDED.get(error, 0):
            self.failures[errno.errorcode[error]] += 1
            self.given_up.append(held.target)
        else:
            held.error, held.failed_at, held.others_left = error, now, self.packets_left
            held.failures += 1
            self._held.append(held)

    def _send_witness(self, now: float) -> None:
        """With no new target to try, a check to one that could be reached shows whether anything can."""
        witness = self._sender.last_target
        if witness >= 0 and witness not in self._blocked and self._sender.may_send(witness, now):
            self._witnessed_at = now
            self._checks.send(Endpoint(ipv4_text(witness), self._port))
