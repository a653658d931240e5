"""Sends what the core has asked for, within the user's rates: single questions first, and then the sweep."""

import errno
import os
import socket
from collections import deque
from collections.abc import Callable

from ....protocol.address_set import AddressSet
from ....protocol.addresses import ipv4_text
from ....protocol.outcomes import Exclusion
from ....protocol.probe import CHECK_ATTEMPT, ProbeKey
from ..core import Engine
from ..events import Ask, Exclude, Sweep
from ..job import Job
from ..plan import Plan
from .outlet import Outlet
from .sender import Sender
from .unsent import Held, Unsent

IDLE = 0.02  # how long to wait with nothing to send
SENDS_FAIL_AFTER = 2.0
WITNESS_AFTER = 0.25
FULL_QUEUE_PATIENCE = 1.0
_BATCH = 256


class Sending:
    def __init__(self, plan: Plan, outlet: Outlet, engine: Engine, job: Job) -> None:
        self.outbox: deque[tuple[Ask, Callable[[], bool]]] = deque()
        self.sender = Sender(
            outlet.udp.fileno(), outlet.template, outlet.ring, plan.port, plan.order(), ProbeKey(plan.key),
            plan.position, plan.rate, plan.subnet_rate, plan.opt_outs,
        )  # fmt: skip
        self.unsent = Unsent(self._send_held, lambda: self.probes + self._checks)
        self._plan, self._outlet, self._engine, self._job = plan, outlet, engine, job
        self._singles = self._checks = 0
        self._now = self._full_since = self._witnessed_at = 0.0
        self._last_address = -1

    @property
    def probes(self) -> int:
        return self.sender.sent + self._singles

    @property
    def position(self) -> int:
        """Every target of the sweep before it is sent, skipped or given up."""
        return min((h.position for h in self.unsent.held if h.position is not None), default=self.sender.position)

    def error(self, now: float) -> str | None:
        """Why nothing can be sent, if that has lasted."""
        if self.unsent.stuck_for(now) <= SENDS_FAIL_AFTER:
            return None
        return f"sends fail: {os.strerror(min(held.error for held in self.unsent.held))}"

    def counters(self) -> dict[str, int]:
        failures = dict(self.unsent.failures)
        seldom = {"checks": self._checks, "queue_drops": self.sender.queue_drops}
        return {
            "sent": self.probes,
            "skipped": self.sender.skipped + self._engine.counters["skipped"],
            "send_failures": sum(failures.values()),
            **{f"send_failures_{cause}": count for cause, count in failures.items()},
            **{name: count for name, count in seldom.items() if count},
        }

    def ask(self, question: Ask) -> None:
        """A check goes before the probes that wait for a low rate."""
        add = self.outbox.appendleft if question.attempt == CHECK_ATTEMPT else self.outbox.append
        add((question, self._job.log(question)))

    def sweep(self, sweep: Sweep) -> None:
        self.sender.sweep(*sweep)
        self.unsent.forget_sweep()

    def block(self, addresses: AddressSet, now: float) -> None:
        self.sender.block(self._engine.blocked)
        for held in self.unsent.remove(addresses):
            if held.position is None:
                self._engine.unsent(held.question, now)
            else:
                self._engine.act(Exclude(held.question.address, Exclusion.OPT_OUT))

    def send_due(self, now: float, may_sweep: bool) -> float:
        """Returns how long to wait."""
        self._now = now
        if wait := self._empty_outbox(now):
            return wait
        if self.unsent.held and not self._try_unsent(now):
            return 0.001
        if self.sender.finished or not may_sweep:
            return IDLE / 4 if self.outbox or self.unsent.held else IDLE
        wait = self.sender.send_due(now)
        for position, target, error in self.sender.unsent:
            self.unsent.hold(Ask(target, target, self.sender.attempt), position, error, now)
        self.sender.unsent.clear()
        return wait

    def _empty_outbox(self, now: float) -> float:
        for _ in range(_BATCH):
            if not self.outbox or not self.outbox[0][1]():
                return 0
            question = self.outbox[0][0]
            if question.address in self._engine.blocked:
                self._engine.unsent(question, now)
            elif not self.sender.may_send(question.address, now) or not self._offer(question, now):
                return 0.001
            self.outbox.popleft()
        return 1e-6

    def _offer(self, question: Ask, now: float) -> bool:
        """False if the local queue is full, and the question must wait where it is."""
        error = self._send(question)
        if error in (errno.EAGAIN, errno.ENOBUFS):
            self._full_since = self._full_since or now
            if now - self._full_since < FULL_QUEUE_PATIENCE:
                return False
        self._full_since = 0
        if error and question.attempt != CHECK_ATTEMPT:
            self.unsent.hold(question, None, error, now)
        else:
            self._engine.sent(question, now)
        return True

    def _try_unsent(self, now: float) -> bool:
        has_room = self.unsent.send_due(self.sender.may_send, now)
        for held in self.unsent.given_up:
            self._engine.act(Exclude(held.question.address, Exclusion.UNREACHABLE))
            if held.position is None:
                self._engine.unsent(held.question, now)
        self.unsent.given_up.clear()
        # With no new target to try, a check to one that could be reached shows whether anything can.
        witness, is_idle = max(self.sender.last_target, self._last_address), self.sender.finished or not has_room
        if is_idle and witness >= 0 and min(self.unsent.stuck_for(now), now - self._witnessed_at) > WITNESS_AFTER:
            self._witnessed_at = now
            if not self.outbox and (check := self._engine.schedule.witness(witness, now)):
                self.ask(check)
        return has_room

    def _send_held(self, held: Held) -> int:
        if not (error := self._send(held.question)) and held.position is None:
            self._engine.sent(held.question, self._now)
        return error

    def _send(self, question: Ask) -> int:
        """0, or why it failed. A canary may be on this link, or have a port of its own, so the kernel routes to it."""
        query = self._job.query(question)
        if self._outlet.ring and question.canary_port is None:
            error = self.sender.send_one(question.address, question.named, question.attempt)
        else:
            error = self._through_kernel(query, question)
        if not error and question.attempt == CHECK_ATTEMPT:
            self._checks += 1
        elif not error:
            self._singles, self._last_address = self._singles + 1, question.address
        return error

    def _through_kernel(self, query: bytes, question: Ask) -> int:
        destination, error = (ipv4_text(question.address), question.canary_port or self._plan.port), 0
        for _ in range(3):  # an ICMP error for an earlier probe fails one send
            try:
                self._outlet.udp.sendto(query, socket.MSG_DONTWAIT, destination)
                return 0
            except OSError as failure:
                error = failure.errno or errno.EIO
        self.sender.take_back(question.address)
        return error
