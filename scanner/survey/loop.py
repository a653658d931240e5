"""A scan's one loop: it sends, listens, pauses while the path is broken, and goes back to the last good point."""

import errno
import logging
import os
import select
import time
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from ...base.durations import duration
from ...base.errors import IncompleteError
from ...db.schema.scans import scans
from ...db.writer import BackgroundWriter, Batch
from ...protocol.address_set import AddressSet
from ...protocol.names import name_to_wire
from ...protocol.probe import CHECK_ATTEMPT, ProbeKey
from ...protocol.replies import ReplyRule
from ...transport.clock import ClockWatch
from ...transport.datagrams import Datagrams
from ...transport.metrics import Metric
from ...transport.sockets import receive_drops
from .backoff import Backoff
from .begin import Signals
from .checks import FOUND_KEPT, Checks
from .health import Health
from .icmp import count_errors
from .journal import Journal
from .opt_outs import OptOuts
from .outlet import Outlet
from .plan import Plan, ScanOptions
from .progress import progress
from .receiver import Receiver
from .refused import Refused
from .sender import Sender
from .silence import RECENT, Hits

log = logging.getLogger(__name__)

TICK = 0.02
MAX_UNSAVED = 0.4  # sending waits for the database, so that a crash repeats under a second's probes
DATABASE_PATIENCE = 60.0
SENDS_FAIL_AFTER = 2.0
START_PATIENCE = 30.0  # a path that has never worked is more likely a mistake than an outage


@dataclass(frozen=True)
class Past:
    """What a scan's earlier runs did."""

    passes: int  # each start, and each going back, takes new names
    furthest: int
    found: NDArray[np.uint32]  # the latest targets that reached the probe server
    found_is_whole: bool
    checks_answered: int


class ScanLoop:
    def __init__(
        self,
        plan: Plan,
        options: ScanOptions,
        outlet: Outlet,
        scan_id: int,
        past: Past,
        journal: Journal,
        signals: Signals,
    ) -> None:
        self._plan, self._options, self._scan_id = plan, options, scan_id
        self._journal, self._signals = journal, signals
        self._socket, self._datagrams, self._order = outlet.udp, Datagrams(outlet.udp), plan.order()
        key, now = ProbeKey(plan.key), time.monotonic()
        self._receiver = Receiver(ReplyRule(key, name_to_wire(plan.zone), plan.answer_prefix))
        self._sender = Sender(
            outlet.udp.fileno(), outlet.template, outlet.ring, plan.port, self._order, key,
            plan.position, plan.size, plan.rate, plan.subnet_rate, plan.opt_outs,
        )  # fmt: skip
        self._events: Counter[str] = Counter()
        self._clock = ClockWatch()
        self._checks = Checks(plan, outlet, self._sender, past.checks_answered > 0)
        self._refused = Refused(self._sender, self._checks, plan.port)
        self._backoff = Backoff(self._sender, plan.rate, now)
        self._opt_outs = OptOuts(plan.opt_outs, plan.lists.stamps, self._events)
        self._block()
        found = past.found[~plan.opt_outs.holds(past.found)]
        self._checks.note_found(found[-FOUND_KEPT:].tolist())
        self._hits = self._earlier_hits(found, past.found_is_whole)
        self._health = Health(self._checks, self._hits, plan.position, now)
        self._checkpoint, self._passes = plan.position, past.passes
        self._go_to(plan.position)
        self._paused_at: float | None = None
        self._cause = ""
        self._is_stopping = False  # it was interrupted, and waits for the last replies
        self._done_at: float | None = None  # since when there has been nothing to send
        self._reloaded_at: float | None = None
        self._ticked = time.time()

    def _earlier_hits(self, found: NDArray[np.uint32], is_whole: bool) -> Hits:
        positions = np.unique(self._order.positions(found))
        positions = positions[(positions >= 0) & (positions < self._plan.position)]
        positions = positions if is_whole else positions[-RECENT:]
        hits = Hits(0 if is_whole else int(positions.min(initial=self._plan.position)))
        hits.add(positions)
        return hits

    def _go_to(self, position: int) -> None:
        self._receiver.attempt = self._passes % CHECK_ATTEMPT
        self._sender.go_to(position, self._receiver.attempt)
        self._refused.forget()
        self._journal.went_back()
        self._journalled, self._passes, self._done_at = position, self._passes + 1, None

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
                    if (outage := self._outage(now)) or self._is_cut_short():
                        break
                    if self._is_complete(now):
                        self._checkpoint = self._refused.position
                        break
                self._listen(self._send(now, writer))
            self._listen(0)
            self._take_in_opt_outs(now, at_once=self._opt_outs.is_changing)
        return outage

    def _is_cut_short(self) -> bool:
        """An interrupt ends the run at once if the scan was only waiting: for its last replies, or for its path."""
        if self._is_stopping:
            return self._signals.interrupts > 1 or self._health.pause is not None
        return self._signals.interrupts > 0 and (self._done_at is not None or self._health.pause is not None)

    def _is_complete(self, now: float) -> bool:
        has_waited = self._done_at is not None and now - self._done_at >= self._options.cooldown
        return has_waited and self._health.is_confirmed()

    def _note_whether_done(self, now: float) -> None:
        if self._signals.interrupts and not (self._is_stopping or self._is_cut_short()):
            self._is_stopping = True
            log.info("interrupted; waiting %g s for replies (interrupt again to skip that)", self._options.cooldown)
        is_done = self._is_stopping or (self._sender.finished and not len(self._refused))
        self._done_at = (self._done_at or now) if is_done else None

    def _send(self, now: float, writer: BackgroundWriter) -> float:
        """Sends what is due, and returns how long to wait."""
        if self._opt_outs.is_changing:
            return TICK
        if self._checks.waiting:
            self._checks.send_due(now)
            return 0.001
        if self._done_at or self._health.pause or now - writer.current_at >= MAX_UNSAVED:
            return TICK
        if len(self._refused) and not self._refused.send_due(now):
            wait = 0.001
        else:
            wait = TICK if self._sender.finished else self._sender.send_due(now)
        if self._sender.refused or len(self._refused):
            self._refused.take_from_sender(now)
        return wait

    def _listen(self, wait: float) -> None:
        if wait:
            select.select([self._socket], [], [], min(wait, TICK))
        count_errors(self._socket.fileno(), self._events)
        self._datagrams.serve(self._receiver.receive)

    def _tick(self, now: float, writer: BackgroundWriter) -> None:
        if now - writer.current_at > DATABASE_PATIENCE and writer.failure:
            raise IncompleteError(f"{writer.failure}; the scan stopped, and --resume will continue it")
        self._write_journal()
        self._take_in_opt_outs(now, at_once=self._signals.reload)
        if self._reloaded_at and writer.current_at > self._reloaded_at:  # once they would outlast a crash
            self._reloaded_at = None
            log.info("blocklists reloaded: %s addresses are blocked", f"{len(self._opt_outs.blocked):,}")
        self._backoff.adjust(now)
        self._note_whether_done(now)
        self._take_in_evidence(now)
        self._health.watch(now, is_done=self._done_at is not None)
        self._pause_or_go_on(now)
        self._checkpoint = self._health.checkpoint

    def _take_in_evidence(self, now: float) -> None:
        evidence, health, checks = self._receiver.take_evidence(), self._health, self._checks
        found = self._unblocked(evidence.hits)
        if not health.pause:
            checks.note_found(found[-FOUND_KEPT:].tolist())
        checks.note_failures(evidence.failed_checks, now)
        hits = self._order.positions(found).tolist()
        # A resolver that has given a whole answer truncates because the chain was long. A canary may always do so.
        passed = evidence.checks + checks.of_found_resolvers(evidence.truncated_checks, now)
        health.note(now, self._refused.position, hits, checks.answers(passed, now))
        if evidence.failures:
            shunning = health.note_failures(now, self._order.positions(self._unblocked(evidence.failures)).tolist())
            some = sorted(shunning)[: FOUND_KEPT // 2]  # the other places stay with those that show that the path works
            checks.note_found(map(self._target_at, some))

    def _unblocked(self, targets: list[int]) -> NDArray[np.uint32]:
        addresses = np.array(targets, np.uint32)
        return addresses[~self._opt_outs.blocked.holds(addresses)]

    def _target_at(self, position: int) -> int:
        return int(self._order.addresses(position, position + 1)[0])

    def _pause_or_go_on(self, now: float) -> None:
        health, cause = self._health, None
        if self._refused.stuck_for(now) > SENDS_FAIL_AFTER:
            cause = f"sends fail: {os.strerror(min(self._refused.errors))}"
            if not (health.pause or health.is_blind):  # the fault may have cut chains under way too
                health.stop(cause, now)
        if health.is_back(now):
            before = health.unconfirmed
            self._go_to(health.go_on(now))
            if doubtful := health.unconfirmed - before:
                log.warning("%s silent targets could not be confirmed, and are not tried again", f"{doubtful:,}")
            cause = None
        pause, position = health.pause, self._refused.position
        is_starting = pause and not self._sender.sent and now - pause.began < SENDS_FAIL_AFTER
        cause = pause.cause if pause and not is_starting else cause
        if cause and not self._paused_at:
            self._paused_at, self._cause = now, cause
            self._events["pauses"] += 1
            self._journal.paused(cause, position, pause.back_to if pause else position)
            log.warning("paused at target %s: %s", f"{position:,}", cause)
        elif self._paused_at and not cause:
            self._journal.went_on(position)
            log.info("going on from target %s, after %s", f"{position:,}", duration(now - self._paused_at))
            self._paused_at = None

    def _outage(self, now: float) -> str | None:
        """Why to give up, if it is time to."""
        has_sent = self._sender.sent + self._refused.sent > 0
        if not has_sent and self._sender.finished and self._refused.errors == {errno.EACCES}:
            return "every send failed: the routes prohibit these targets"
        patience = self._options.max_outage if has_sent else min(self._options.max_outage, START_PATIENCE)
        if self._paused_at is None or now - self._paused_at < patience:
            return None
        is_local = not has_sent and len(self._refused)
        return f"{'every send failed' if is_local else f'paused for {duration(patience)}'} ({self._cause})"

    def _write_journal(self) -> None:
        now, position, journal = time.time(), self._sender.position, self._journal
        if position > self._journalled:
            journal.sent(self._journalled, position, since=self._ticked)
        self._journalled, self._ticked = position, now
        if given_up := self._refused.given_up:
            journal.gave_up(AddressSet(given_up, given_up))
            given_up.clear()
        journal.drop_stored()

    def _take_in_opt_outs(self, now: float, at_once: bool) -> None:
        self._signals.reload &= not at_once
        if (new := self._opt_outs.additions(now, at_once)) is not None:
            if len(new):
                self._journal.opted_out(new)
                self._block()
                self._forget_hits_in(new)
            self._reloaded_at = time.monotonic()

    def _forget_hits_in(self, blocked: AddressSet) -> None:
        """The hit rate to expect from now on is that of the addresses that are left."""
        targets = {position: self._target_at(position) for position in self._hits.positions}
        self._hits.discard([position for position, target in targets.items() if target in blocked])
        self._checks.note_found([target for target in targets.values() if target not in blocked][-FOUND_KEPT:])

    def _block(self) -> None:
        for part in (self._sender, self._checks, self._refused):
            part.block(self._opt_outs.blocked)

    def _counters(self) -> dict[str, int]:
        failures = dict(self._refused.failures)
        seldom = {
            "answers": self._receiver.answers,
            "checks": self._checks.sent,
            "checks_answered": self._checks.answered,
            "unconfirmed_targets": self._health.unconfirmed,
            "queue_drops": self._sender.queue_drops,
        }
        return {
            "sent": self._sender.sent + self._refused.sent,
            "skipped": self._sender.skipped,
            "send_failures": sum(failures.values()),
            **{f"send_failures_{cause}": count for cause, count in failures.items()},
            "kernel_drops": receive_drops(self._socket),
            "clock_steps": self._clock.steps,
            **{name: count for name, count in seldom.items() if count},
            **self._events,
        }

    def collect(self) -> Batch:
        """For the writer's thread. The checkpoint is read before the rows, so it never runs ahead of them."""
        checkpoint = scans.update().where(scans.c.id == self._scan_id).values(position=self._checkpoint)
        write_journal, on_stored = self._journal.unstored()
        self._clock.check()

        def write(connection: Connection) -> None:
            connection.execute(checkpoint)
            write_journal(connection)

        return Batch(self._receiver.take(), self._counters(), write, on_stored)

    def _state(self, writer: BackgroundWriter) -> tuple[int, str]:
        counters = self._counters()
        hits = self._receiver.answers / max(counters["sent"], 1)
        remark = (
            f"hits {hits:.2%}, drops {counters['kernel_drops'] + writer.dropped}, failed {counters['send_failures']}"
        )
        if self._backoff.rate < self._plan.rate:
            remark += f", slowed to {self._backoff.rate:,.0f} a second by a full queue"
        return self._refused.position, remark + ", paused" * bool(self._paused_at)

    def metrics(self) -> list[Metric]:
        targets = {"all": self._plan.size, "sent": self._sender.position, "known_good": self._checkpoint}
        state = {"paused": int(bool(self._paused_at)), "running": int(not self._paused_at)}
        return [
            Metric("events_total", "Probes, answers, checks, pauses and losses in this run.", "kind", self._counters()),
            Metric("targets", "Positions in the scan's order.", "kind", targets),
            Metric("state", "1 for the state that the scan is in.", "state", state),
        ]
