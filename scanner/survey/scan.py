"""Runs a scan: sends, listens, checkpoints, and obeys signals."""

import contextlib
import logging
import select
import signal
import time
from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from ...base.errors import IncompleteError, InputError
from ...db.runs import begin_run
from ...db.schema import replies, scans
from ...db.store import Database
from ...db.writer import BackgroundWriter, Batch
from ...inputs.blocklist import read_blocklist
from ...protocol.names import name_to_wire
from ...protocol.probe import ProbeKey
from ...protocol.replies import ReplyRule
from ...transport.clock import ClockWatch
from ...transport.datagrams import Datagrams
from ...transport.sockets import receive_drops
from .outlet import Outlet, open_outlet
from .plan import Plan, ScanOptions
from .receiver import COLUMNS, Receiver
from .sender import Sender
from .summary import ScanSummary, summarise

log = logging.getLogger(__name__)

# A crash repeats the probes since the checkpoint. It trails the sender, so that a target whose
# reply was on its way is asked again, and sending pauses rather than run a second ahead of it.
CHECKPOINT_LAG = 0.5
MAX_UNSAVED = 0.4
GIVE_UP_AFTER = 60.0


def run_scan(plan: Plan, options: ScanOptions, db: Path) -> ScanSummary:
    with open_outlet(plan, options) as outlet, Database(db, create=True) as database:
        parameters = {
            "targets": [*options.targets[:100], *map(str, options.target_files)],
            "rate": plan.rate,
            "subnet_rate": plan.subnet_rate,
            "blocklists": plan.blocklist.digests,
            "allow_reserved": options.allow_reserved,
            "max_targets": options.max_targets,
            "cooldown": options.cooldown,
            "edns": plan.edns,
            "answer_prefix": str(plan.answer_prefix),
            "interface": options.interface,
        }
        scan = _Scan(plan, outlet)
        with scan.obeying_signals():
            with database.write() as connection:
                scan.id = plan.scan_id or plan.record(connection)
                run_id = begin_run(connection, "scan", parameters, scan_id=scan.id)
            with BackgroundWriter(database, run_id, replies, COLUMNS, scan.collect) as writer:
                scan.run(writer, options.cooldown if plan.position < plan.size else 0)
        with database.read() as connection:
            return summarise(connection, scan.id)


class _Scan:
    def __init__(self, plan: Plan, outlet: Outlet) -> None:
        self.id = 0
        self._plan = plan
        self._socket = outlet.udp
        self._datagrams = Datagrams(outlet.udp)
        self._blocked = plan.blocklist.ipv4
        key = ProbeKey(plan.key)
        self._receiver = Receiver(ReplyRule(key, name_to_wire(plan.zone), plan.answer_prefix))
        self._sender = Sender(
            outlet.udp.fileno(),
            outlet.template,
            outlet.ring,
            plan.port,
            plan.order(),
            key,
            plan.position,
            plan.size,
            plan.rate,
            plan.subnet_rate,
            self._blocked,
        )
        self._events: Counter[str] = Counter()
        self._clock = ClockWatch()
        self._interrupts = 0
        self._must_reload = False
        self._trail: deque[tuple[float, int]] = deque()
        self._checkpoint = plan.position

    @contextlib.contextmanager
    def obeying_signals(self) -> Iterator[None]:
        def note(number: int, _: object) -> None:
            if number == signal.SIGHUP:
                self._must_reload = True
            else:
                self._interrupts += 1

        before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def collect(self) -> Batch:
        """For the writer's thread. The checkpoint is read before the rows, so it never runs ahead of them."""
        checkpoint = scans.update().where(scans.c.id == self.id).values(position=self._checkpoint)
        self._clock.check()
        failures = dict(self._sender.failures)
        counters = {
            "sent": self._sender.sent,
            "skipped": self._sender.skipped,
            "send_failures": sum(failures.values()),
            **{f"send_failures_{cause}": count for cause, count in failures.items()},
            "kernel_drops": receive_drops(self._socket),
            "clock_steps": self._clock.steps,
            **self._events,
        }
        return Batch(self._receiver.take(), counters, lambda connection: connection.execute(checkpoint))

    def run(self, writer: BackgroundWriter, cooldown: float) -> None:
        plan, sender = self._plan, self._sender
        with logging_redirect_tqdm(), tqdm(total=plan.size, initial=plan.position, unit=" probes") as bar:
            next_tick = 0.0
            while not (sender.finished or self._interrupts):
                now = time.monotonic()
                if now >= next_tick:
                    next_tick = now + 0.02
                    self._tick(now, bar, writer)
                if self._must_reload:
                    self._reload()
                unsaved = now - writer.current_at
                if unsaved > GIVE_UP_AFTER and writer.failure:
                    raise IncompleteError(f"{writer.failure}; the scan stopped, and --resume will continue it")
                self._listen(sender.send_due(now) if unsaved < MAX_UNSAVED else 0.01)
            self._tick(time.monotonic(), bar, writer)
        heeded = self._interrupts
        if heeded:
            log.info("interrupted; waiting %g s for replies (interrupt again to skip that)", cooldown)
        deadline = time.monotonic() + cooldown
        while (now := time.monotonic()) < deadline and self._interrupts == heeded:
            self._advance_checkpoint(now)
            self._listen(deadline - now)
        self._listen(0)
        if self._interrupts == heeded:
            self._checkpoint = sender.position

    def _listen(self, wait: float) -> None:
        if wait:
            select.select([self._socket], [], [], min(wait, 0.02))
        self._datagrams.serve(self._receiver.receive)

    def _advance_checkpoint(self, now: float) -> None:
        self._trail.append((now, self._sender.position))
        while self._trail[0][0] <= now - CHECKPOINT_LAG:
            self._checkpoint = self._trail.popleft()[1]

    def _tick(self, now: float, bar: tqdm, writer: BackgroundWriter) -> None:
        self._advance_checkpoint(now)
        sender = self._sender
        hits = self._receiver.answers / max(sender.sent, 1)
        drops = receive_drops(self._socket) + writer.dropped
        bar.set_postfix_str(f"hits {hits:.2%}, drops {drops}, failed {sender.failures.total()}", refresh=False)
        bar.update(sender.position - bar.n)

    def _reload(self) -> None:
        """Blocks only ever grow during a run, so a half-written list lifts nothing."""
        self._must_reload = False
        self._events["reloads"] += 1

        def complain(error: InputError) -> None:
            self._events["unread_blocklist_lines"] += 1
            log.error("%s; this opt-out is NOT in force until it is mended and reloaded", error)

        for path in self._plan.blocklist.digests:
            try:
                self._blocked |= read_blocklist([Path(path)], True, ipv4_only=True, on_error=complain).ipv4
            except InputError as error:
                complain(error)
        self._sender.block(self._blocked)
        log.info("blocklists reloaded: %s addresses are blocked", f"{len(self._blocked):,}")
