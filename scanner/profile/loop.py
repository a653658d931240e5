"""A profile's one loop: it sends what the agenda asks for, within the scan's rates and opt-outs, and listens."""

import errno
import logging
import os
import select
import socket
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping

from sqlalchemy import Connection

from ...base.durations import duration
from ...base.errors import IncompleteError
from ...db.schema.scans import scans
from ...db.writer import BackgroundWriter, Batch
from ...protocol.address_set import AddressSet
from ...protocol.addresses import Endpoint, ipv4_text, to_number
from ...protocol.questions import Question
from ...transport.datagrams import Datagrams
from ...transport.sockets import receive_drops
from ..survey.begin import Run, Signals
from ..survey.icmp import count_errors
from ..survey.loop import DATABASE_PATIENCE, START_PATIENCE, TICK
from ..survey.opt_outs import OptOuts
from ..survey.plan import Plan, ScanOptions
from ..survey.progress import highest_rate, progress
from ..survey.rates import Rates
from .agenda import Agenda, Turn
from .exchange import Exchange
from .interview import Interview

log = logging.getLogger(__name__)

OUTBOX_SECONDS = 0.3  # of questions that wait to be stored
FULL_QUEUE_PATIENCE = 1.0
_BLOCK = 4096


class ProfileLoop:
    def __init__(
        self,
        plan: Plan,
        options: ScanOptions,
        bogus_zone: str | None,
        sock: socket.socket,
        run: Run,
        begun: Mapping[int, Interview],
        signals: Signals,
    ) -> None:
        self._plan, self._options, self._socket, self._run, self._signals = plan, options, sock, run, signals
        self._datagrams, self._rates = Datagrams(sock), Rates(plan.rate, plan.subnet_rate)
        self._events = Counter(sent=0, replies=0, answers=0, stray=0, skipped=0, send_failures=0)
        self._opt_outs = OptOuts(plan.opt_outs, plan.lists.stamps, self._events)
        self._in_order: deque[Interview | None] = deque()  # from the checkpoint on; None for a blocked target
        self._checkpoint = self._journalled = plan.position
        wanted = [Question.BOGUS] * bool(bogus_zone) + [Question.IPV6, Question.TCP]
        self._agenda = Agenda(self._interviews(begun), wanted, plan.canaries)
        self._exchange = Exchange(plan, bogus_zone, self._events, self._agenda.replied)
        self._outbox: deque[tuple[int, Turn]] = deque()  # each with the count of questions that must be stored first
        self._room = 1 + OUTBOX_SECONDS * (highest_rate(plan) or 10_000)
        self._paused_at = self._full_since = self._quiet_at = 0.0
        self._send_error: int | None = None  # of the latest send
        self._ticked = time.time()

    def _interviews(self, begun: Mapping[int, Interview]) -> Iterator[Interview]:
        order = self._plan.order()
        for start in range(self._plan.position, self._plan.size, _BLOCK):
            for target in order.addresses(start, min(start + _BLOCK, self._plan.size)).tolist():
                if target in self._opt_outs.blocked:
                    self._in_order.append(None)
                    self._events["skipped"] += 1
                else:
                    interview = begun.get(target) or Interview(Endpoint(ipv4_text(target), self._plan.port), target)
                    self._in_order.append(interview)
                    yield interview

    def run(self, writer: BackgroundWriter) -> str | None:
        """Until every interview is over, or it is interrupted. Returns the cause if it gave up."""
        next_tick, outage = 0.0, None
        with progress(self._plan, self._state) as show:
            while not (self._agenda.is_done or self._signals.interrupts or outage):
                now = time.monotonic()
                if now >= next_tick:
                    next_tick, outage = now + TICK, self._tick(now, writer)
                    show(now)
                self._fill_outbox(now)
                self._listen(self._send_due(now))
            outage = outage or self._tick(time.monotonic(), writer)
            self._cool_down(writer, until=time.monotonic() + (0 if outage else self._options.cooldown))
        return outage

    def _cool_down(self, writer: BackgroundWriter, until: float) -> None:
        """Waits for the last replies. An interrupted run first sends what it has already stored as asked."""
        interrupts = self._signals.interrupts
        while (now := time.monotonic()) < until and self._signals.interrupts <= min(interrupts, 1):
            if not self._outbox and (now > self._quiet_at or self._events["replies"] >= self._events["sent"]):
                break
            self._tick(now, writer)
            self._listen(self._send_due(now))

    def _fill_outbox(self, now: float) -> None:
        while (len(self._outbox) < self._room) and (turn := self._agenda.next_turn(now)):
            if turn.question:
                self._exchange.log(turn.interview, turn.question)
            self._outbox.append((self._exchange.logged, turn))

    def _send_due(self, now: float) -> float:
        """Sends what is stored and due, and returns how long to wait."""
        for _ in range(256):
            if not self._outbox or self._opt_outs.is_changing or self._outbox[0][0] > self._exchange.stored:
                return TICK / 4
            turn = self._outbox[0][1]
            address = to_number(turn.interview.resolver.address)
            if address in self._opt_outs.blocked:
                self._events["skipped"] += not turn.interview.is_over
                self._agenda.end(turn.interview, is_spare=False)
            elif turn.question is None and not turn.interview.failed_sends:
                pass  # an earlier turn has sent it after all
            elif wait := self._rates.wait_for(address, now) or self._send(turn, now):
                return wait
            self._outbox.popleft()
        return 0

    def _send(self, turn: Turn, now: float) -> float:
        """0, unless the local queue is full and the turn must wait."""
        interview, query = turn.interview, self._exchange.query(turn.interview, now)
        for _ in range(3):  # an ICMP error for an earlier question fails one send
            try:
                self._socket.sendto(query, socket.MSG_DONTWAIT, interview.resolver)
            except OSError as error:
                self._send_error = error.errno
                continue
            self._send_error, self._full_since, self._quiet_at = None, 0, now + self._options.cooldown
            self._events["canary_checks" if interview.is_canary else "sent"] += 1
            self._agenda.sent(interview, now)
            return 0
        if self._send_error in (errno.EAGAIN, errno.ENOBUFS):
            self._full_since = self._full_since or now
            if now - self._full_since < FULL_QUEUE_PATIENCE:
                return 0.002
        self._events["send_failures"] += 1
        self._agenda.could_not_send(interview, now, turn.is_check)
        return 0

    def _listen(self, wait: float) -> None:
        if wait:
            select.select([self._socket], [], [], min(wait, TICK))
        count_errors(self._socket.fileno(), self._events)
        self._datagrams.serve(self._exchange.receive)

    def _tick(self, now: float, writer: BackgroundWriter) -> str | None:
        """Returns why to give up, if it is time to."""
        if now - writer.current_at > DATABASE_PATIENCE and writer.failure:
            raise IncompleteError(f"{writer.failure}; the profile stopped, and --resume will continue it")
        self._take_in_opt_outs(now)
        self._agenda.tick(now)
        if self._agenda.is_done and self._events["send_failures"] and not self._events["sent"]:
            return f"every send failed: {os.strerror(self._send_error or 0)}"
        self._write_journal()
        return self._note_pause(now)

    def _take_in_opt_outs(self, now: float) -> None:
        at_once, self._signals.reload = self._signals.reload, False
        if (new := self._opt_outs.additions(now, at_once)) is not None:
            if len(new):
                self._run.journal.opted_out(new)
            self._agenda.canaries = [c for c in self._agenda.canaries if to_number(c.address) not in new]
            log.info("blocklists reloaded: %s addresses are blocked", f"{len(self._opt_outs.blocked):,}")

    def _write_journal(self) -> None:
        journal, unreachable = self._run.journal, self._agenda.unreachable
        if (reached := self._checkpoint + len(self._in_order)) > self._journalled:
            journal.sent(self._journalled, reached, since=self._ticked)
        self._journalled, self._ticked = reached, time.time()
        if unreachable:
            self._events["unreachable"] += len(unreachable)
            journal.gave_up(AddressSet(unreachable, unreachable))
            unreachable.clear()
        while self._in_order and (self._in_order[0] is None or self._in_order[0].is_over) and self._may_advance():
            self._in_order.popleft()
            self._checkpoint += 1
        journal.drop_stored()

    def _may_advance(self) -> bool:
        """Not while no question has ever left, so that a resume tries everyone again."""
        return bool(self._events["sent"] or not self._events["send_failures"])

    def _note_pause(self, now: float) -> str | None:
        cause = f"sends fail: {os.strerror(self._send_error)}" if self._send_error else "checks go unanswered"
        is_paused = self._agenda.failed_checks(now)
        if is_paused and not self._paused_at:
            self._paused_at = now
            self._events["pauses"] += 1
            self._run.journal.paused(cause, self._journalled, self._journalled)
            log.warning("paused at target %s: %s", f"{self._journalled:,}", cause)
        elif self._paused_at and not is_paused:
            self._run.journal.went_on(self._journalled)
            log.info("going on, after %s", duration(now - self._paused_at))
            self._paused_at = 0
        patience = (
            self._options.max_outage if self._events["answers"] else min(self._options.max_outage, START_PATIENCE)
        )
        return f"paused for {duration(patience)} ({cause})" if is_paused and now - self._paused_at >= patience else None

    def collect(self) -> Batch:
        """For the writer's thread. The checkpoint is read before the rows, so it never runs ahead of them."""
        checkpoint = scans.update().where(scans.c.id == self._run.scan_id).values(position=self._checkpoint)
        write_journal, journal_stored = self._run.journal.unstored()
        values, rows_stored = self._exchange.take()

        def write(connection: Connection) -> None:
            connection.execute(checkpoint)
            write_journal(connection)

        counters = {**self._events.copy(), "kernel_drops": receive_drops(self._socket)}
        return Batch(values, counters, write, lambda: (journal_stored(), rows_stored()))

    def _state(self) -> tuple[int, str]:
        remark = f"{self._events['sent']:,} questions, {self._events['answers']:,} answered"
        return self._checkpoint, remark + ", paused" * bool(self._paused_at)
