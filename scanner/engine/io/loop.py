"""The one loop that joins the core to the sockets, the clock and the database."""

import errno
import logging
import select
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection

from ....base.durations import duration
from ....base.errors import IncompleteError
from ....db.opt_outs import list_stamp
from ....db.schema.scans import scans
from ....db.writer import BackgroundWriter, Batch
from ....protocol.address_set import AddressSet
from ....transport.clock import ClockWatch
from ....transport.datagrams import Datagrams
from ....transport.metrics import Metric
from ....transport.sockets import receive_drops
from ..core import Engine
from ..events import Action, Ask, Exclude, GoOn, Pause, Rate, Store, Sweep, Warn
from ..job import Job
from ..journal import Journal
from ..opt_outs import OptOuts, StandingListWatch
from ..plan import Plan
from ..progress import progress
from .backoff import Backoff
from .icmp import count_errors
from .outlet import Outlet
from .sending import Sending

log = logging.getLogger(__name__)

TICK = 0.02
MAX_UNSAVED = 0.4  # sending waits for the database, so that a crash repeats under a second's probes
DATABASE_PATIENCE = 60.0
OUTBOX_SECONDS = 0.3  # of questions that wait to be stored, or for the rate


@dataclass
class Signals:
    interrupts: int = 0
    reload: bool = False


class Loop:
    def __init__(
        self, plan: Plan, outlet: Outlet, engine: Engine, job: Job, journal: Journal, signals: Signals, db: Path
    ) -> None:
        self._plan, self._engine, self._job, self._journal, self._signals = plan, engine, job, journal, signals
        self._socket, self._datagrams = outlet.udp, Datagrams(outlet.udp)
        self._sending = Sending(plan, outlet, engine, job)
        self._backoff = Backoff(self._sending.sender, plan.rate, time.monotonic())
        self._events: Counter[str] = Counter()
        self._opt_outs = OptOuts(
            plan.opt_outs, plan.lists.stamps, StandingListWatch(db, plan.standing.stamp), self._events
        )
        self._clock = ClockWatch()
        self._checkpoint = self._journalled = plan.position
        self._room = 1 + int(OUTBOX_SECONDS * min(plan.highest_rate, 20_000))
        self._is_stopping, self._send_error = False, None
        self._reloaded_at: float | None = None
        self._ticked = time.time()

    def run(self, writer: BackgroundWriter) -> str | None:
        """Until all is sent and known to be good, or it is interrupted. Returns the cause if it gave up."""
        next_tick = 0.0
        with progress(self._plan, lambda: self._state(writer)) as show:
            while True:
                now = time.monotonic()
                if now >= next_tick or self._signals.reload:
                    next_tick = now + TICK
                    self._tick(now, writer)
                    show(now)
                    if (outage := self._outage(now)) or self._is_over(now):
                        break
                self._listen(self._send(now, writer))
            self._listen(0)
            self._journal_progress()
            self._take_in_opt_outs(now, at_once=self._opt_outs.is_changing)
        return outage

    def _is_over(self, now: float) -> bool:
        """An interrupt ends the run at once if it was only waiting: for its last replies, or for its path."""
        engine, interrupts = self._engine, self._signals.interrupts
        if interrupts > 1 or (interrupts and not engine.path.is_open):
            return True
        if interrupts and not self._is_stopping:
            self._is_stopping = True
            engine.schedule.stop(now)
            self._apply(engine.take_actions())
            if not engine.schedule.is_done(now):
                log.info("interrupted; waiting for the last replies (interrupt again to skip that)")
        return engine.schedule.is_done(now)

    def _outage(self, now: float) -> str | None:
        """Why to give up, if it is time to."""
        sending, outage = self._sending, self._engine.outage(now)
        if sending.probes or not sending.unsent.held:
            return outage
        is_all_tried = self._engine.schedule.reached == self._plan.size and not sending.outbox
        if is_all_tried and all(held.error == errno.EACCES for held in sending.unsent.held):
            return "every send failed: the routes prohibit these targets"
        return outage and f"every send failed ({self._send_error})"

    def _send(self, now: float, writer: BackgroundWriter) -> float:
        if self._opt_outs.is_changing:
            return TICK
        # While sends fail, only further targets can show that the fault lies with a few.
        may_sweep = (self._engine.path.is_open or bool(self._send_error)) and now - writer.current_at < MAX_UNSAVED
        return self._sending.send_due(now, may_sweep)

    def _listen(self, wait: float) -> None:
        if wait:
            select.select([self._socket], [], [], min(wait, TICK))
        count_errors(self._socket.fileno(), self._events)
        self._datagrams.serve(self._job.receive)

    def _tick(self, now: float, writer: BackgroundWriter) -> None:
        engine, sending = self._engine, self._sending
        if now - writer.current_at > DATABASE_PATIENCE and writer.failure:
            raise IncompleteError(f"{writer.failure}; the {self._plan.kind} stopped, and --resume will continue it")
        engine.schedule.swept(sending.position, sending.sender.position, now)
        self._journal_progress()
        self._take_in_opt_outs(now, at_once=self._signals.reload)
        if self._reloaded_at and writer.current_at > self._reloaded_at:  # once they would outlast a crash
            self._reloaded_at = None
            log.info("blocklists reloaded: %s addresses are blocked", f"{len(self._opt_outs.blocked):,}")
        self._backoff.adjust(now)
        if replies := self._job.take_replies():
            engine.heard(replies, now)
        is_stalled = self._opt_outs.is_changing or now - writer.current_at >= MAX_UNSAVED
        room = 0 if is_stalled else self._room - len(sending.outbox) - len(sending.unsent.held) // 4
        self._send_error = sending.error(now)
        self._apply(engine.tick(now, room, self._send_error))
        self._journal_progress()
        self._checkpoint = engine.schedule.checkpoint

    def _apply(self, actions: list[Action]) -> None:
        for action in actions:
            match action:
                case Ask():
                    self._sending.ask(action)
                case Sweep():
                    self._sending.sweep(action)
                case Rate(most):
                    self._backoff.ask(most)
                case Pause(cause, position, back_to):
                    self._journal.paused(cause, position, back_to)
                    log.warning("paused at target %s: %s", f"{position:,}", cause)
                case GoOn(position, after):
                    self._journal.went_on(position)
                    log.info("going on from target %s, after %s", f"{position:,}", duration(after))
                case Exclude(address, reason):
                    self._journal.left_out(AddressSet([address], [address]), reason)
                case Store(record):
                    self._journal.store(record)
                case Warn(text):
                    log.warning("%s", text)

    def _journal_progress(self) -> None:
        now, reached = time.time(), self._engine.schedule.reached
        if reached > self._journalled:
            self._journal.sent(self._journalled, reached, since=self._ticked)
        self._journalled, self._ticked = reached, now
        for target, packets, size in self._job.take_repeats():
            self._journal.repeated(target, packets, size)
        self._journal.drop_stored()

    def _take_in_opt_outs(self, now: float, at_once: bool) -> None:
        self._signals.reload &= not at_once
        if (new := self._opt_outs.additions(now, at_once)) is not None:
            if len(new):
                self._journal.opted_out(new)
                self._engine.block(new, now)
                self._sending.block(new, now)
            self._reloaded_at = time.monotonic()

    def _counters(self) -> dict[str, int]:
        return {
            **{name: count for name, count in self._engine.counters.copy().items() if count},
            **self._sending.counters(),
            "kernel_drops": receive_drops(self._socket),
            "clock_steps": self._clock.steps,
            **self._job.counters(),
            **self._events,
        }

    def collect(self) -> Batch:
        """For the writer's thread. The checkpoint is read before the rows, so it never runs ahead of them."""
        checkpoint = scans.update().where(scans.c.id == self._journal.scan_id).values(position=self._checkpoint)
        write_journal, journal_stored = self._journal.unstored()
        values, rows_stored = self._job.take_rows()
        self._clock.check()

        def write(connection: Connection) -> None:
            connection.execute(checkpoint)
            write_journal(connection)
            self._opt_outs.standing.latest = list_stamp(connection)

        return Batch(values, self._counters(), write, lambda: (journal_stored(), rows_stored()))

    def _state(self, writer: BackgroundWriter) -> tuple[int, str]:
        counters = self._counters()
        drops = counters["kernel_drops"] + writer.dropped
        remark = f"{self._job.remark(counters)}, drops {drops}, failed {counters['send_failures']}"
        if self._backoff.is_slowed:
            remark += f", slowed to {self._backoff.rate:,.0f} a second by a full queue"
        return self._journalled, remark + ", paused" * (self._engine.paused_at is not None)

    def metrics(self) -> list[Metric]:
        targets = {"all": self._plan.size, "sent": self._journalled, "known_good": self._checkpoint}
        is_paused = self._engine.paused_at is not None
        state = {"paused": int(is_paused), "running": int(not is_paused)}
        return [
            Metric("events_total", "Probes, answers, checks, pauses and losses in this run.", "kind", self._counters()),
            Metric("targets", "Positions in the scan's order.", "kind", targets),
            Metric("state", "1 for the state that the scan is in.", "state", state),
        ]
