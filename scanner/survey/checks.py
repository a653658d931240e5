"""Checks of a scan's whole path: a name that no cache holds, asked of a resolver that is known to work."""

import contextlib
import secrets
import socket
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...base.expiring import Expiring
from ...protocol.address_set import AddressSet
from ...protocol.addresses import Endpoint, ipv4_text, to_number
from ...protocol.probe import CHECK_ATTEMPT, ProbeKey
from .outlet import Outlet, query_for
from .plan import Plan
from .sender import Sender

FOUND_KEPT = 8
_SERIALS = 2**24  # they stand where a target would, and so stay in 0.0.0.0/8, where no host is


class Check(NamedTuple):
    resolver: Endpoint
    sent: float
    position: int  # every target before it had been probed


class Checks:
    """They go to the canaries or, where there are none, to the open resolvers found last."""

    def __init__(self, plan: Plan, outlet: Outlet, sender: Sender, is_proven: bool) -> None:
        self.sent = self.answered = 0
        self.is_proven = is_proven  # some check of this scan has been answered
        self.canaries = list(plan.canaries)
        self.waiting: deque[tuple[Endpoint, int]] = deque()  # for the rates to let them go
        self._plan, self._socket, self._sender, self._key = plan, outlet.udp, sender, ProbeKey(plan.key)
        self._found: list[Endpoint] = []  # the one that answered last comes first
        self.failing: set[Endpoint] = set()  # their latest reply to a check was SERVFAIL
        self._tried: set[Endpoint] = set()
        self._blocked = AddressSet()
        self._serial = secrets.randbelow(_SERIALS)
        self._open: Expiring[int, Check] = Expiring(1000)

    @property
    def resolvers(self) -> Sequence[Endpoint]:
        return self.canaries or self._found

    def note_found(self, targets: Iterable[int]) -> None:
        for target in targets:
            self._prefer(Endpoint(ipv4_text(target), self._plan.port))

    def _prefer(self, resolver: Endpoint) -> None:
        if resolver not in self._plan.canaries and self._is_allowed(resolver):
            self._found = [resolver, *(other for other in self._found if other != resolver)][:FOUND_KEPT]

    def block(self, addresses: AddressSet) -> None:
        self._blocked = addresses
        self.canaries, self._found = (list(filter(self._is_allowed, some)) for some in (self.canaries, self._found))
        self.waiting = deque(check for check in self.waiting if self._is_allowed(check[0]))

    def _is_allowed(self, resolver: Endpoint) -> bool:
        return to_number(resolver.address) not in self._blocked

    def ask(self, resolvers: Iterable[Endpoint], position: int) -> None:
        self.waiting = deque((resolver, position) for resolver in resolvers)

    def try_out(self, position: int) -> None:
        """Asks the first resolvers as soon as they are found, to learn whether their silence would mean anything."""
        if not (self.is_proven or self.canaries) and len(self._tried) < FOUND_KEPT:
            untried = [resolver for resolver in self._found if resolver not in self._tried][:1]
            self._tried.update(untried)
            self.ask(untried, position)

    def are_useless(self) -> bool:
        """Whether the resolvers found seem to answer only once. Where no check could leave, that is not known."""
        return self.sent > 0 and not (self.is_proven or self.canaries)

    def forget_found(self) -> None:
        self._found = []
        self.waiting.clear()

    def send_due(self, now: float) -> None:
        while self.waiting and self._sender.may_send(to_number(self.waiting[0][0].address), now):
            resolver, position = self.waiting.popleft()
            if self.send(resolver):
                self._open.put(self._serial, Check(resolver, now, position), now + 60)

    def send(self, resolver: Endpoint) -> bool:
        """Whether it left. The caller has asked the rates."""
        self._serial = (self._serial + 1) % _SERIALS
        if resolver in self.canaries:  # it may be on this link, or have a port of its own
            left = self._send_through_kernel(resolver)
        else:
            left = not self._sender.send_one(to_number(resolver.address), self._serial, CHECK_ATTEMPT)
        self.sent += left
        return left

    def _send_through_kernel(self, resolver: Endpoint) -> bool:
        query = query_for(self._key, self._serial, CHECK_ATTEMPT, self._plan.zone, self._plan.edns)
        for _ in range(3):  # an ICMP error for an earlier probe fails one send
            with contextlib.suppress(OSError):
                return bool(self._socket.sendto(query, socket.MSG_DONTWAIT, resolver))
        return False

    def note_failures(self, serials: Iterable[int], now: float) -> None:
        self.failing.update(check.resolver for serial in serials if (check := self._open.get(serial, now)))

    def of_found_resolvers(self, serials: Iterable[int], now: float) -> list[int]:
        """Those of these checks that went to no canary."""
        checks = ((serial, self._open.get(serial, now)) for serial in serials)
        return [serial for serial, check in checks if check and check.resolver not in self._plan.canaries]

    def answers(self, serials: Iterable[int], now: float) -> list[Check]:
        """The checks with these serial numbers, each only once."""
        passed = []
        for serial in serials:
            if check := self._open.get(serial, now):
                self._open.discard(serial)
                self._prefer(check.resolver)
                self.failing.discard(check.resolver)
                passed.append(check)
        self.answered += len(passed)
        self.is_proven |= bool(passed)
        return passed
