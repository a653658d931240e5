"""Begins a scan's run in the database, and sees it through."""

import contextlib
import logging
import signal
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sqlalchemy import Connection, select, text

from ...base.errors import DnsurveyError
from ...db.runs import begin_run, is_live, runs_of, total_counters
from ...db.scans import furthest_of, journal_of, opt_outs_of
from ...db.schema import pauses, replies, scans
from ...db.store import Database
from ...db.writer import BackgroundWriter
from ...protocol.names import name_to_wire
from ...protocol.outcomes import Reply
from ...protocol.probe import ProbeKey
from ...protocol.replies import ReplyRule
from ...transport.metrics import metrics_in_background
from .journal import Journal
from .loop import Past, ScanLoop, Signals
from .outlet import open_outlet
from .plan import Plan, ScanOptions
from .progress import forecast
from .receiver import COLUMNS, Receiver
from .summary import ScanSummary, summarise

log = logging.getLogger(__name__)

REPLIES_RECALLED = 20_000  # on resuming, for the hit rate and for resolvers to check with


def run_scan(plan: Plan, options: ScanOptions, db: Path) -> ScanSummary:
    """Its `outage` says why, if the scan gave up waiting for its path."""
    with contextlib.ExitStack() as stack:
        outlet = stack.enter_context(open_outlet(plan, options))
        offer_metrics = stack.enter_context(metrics_in_background(options.metrics, "dnsurvey_scan"))
        database = stack.enter_context(Database(db, create=True))
        signals = stack.enter_context(_noted_signals())
        with database.read() as connection:
            past = _past(connection, plan)
        with database.write() as connection:
            scan_id = plan.scan_id or plan.record(connection)
            if any(map(is_live, runs_of(connection, scan_id))):
                raise DnsurveyError(f"scan {scan_id} is still running; stop it before you resume it")
            run_id = begin_run(connection, "scan", _parameters(plan, options), scan_id=scan_id)
            journal = Journal(run_id, past.furthest)
            if len(new := plan.opt_outs - opt_outs_of(connection, scan_id)):
                journal.opted_out(new)
                journal.unstored()[0](connection)  # before the first packet
        loop = ScanLoop(plan, options, outlet, scan_id, past, journal, signals)
        offer_metrics(loop.metrics)
        log.info("scan %d: %s", scan_id, forecast(plan))
        with BackgroundWriter(database, run_id, replies, COLUMNS, loop.collect) as writer:
            outage = loop.run(writer) if plan.position < plan.size else None
        with database.read() as connection:
            return summarise(connection, scan_id, outage)


def _parameters(plan: Plan, options: ScanOptions) -> dict[str, object]:
    return {
        "targets": [*options.targets[:100], *map(str, options.target_files)],
        "rate": plan.rate,
        "subnet_rate": plan.subnet_rate,
        "blocklists": plan.lists.digests,
        "allow_reserved": options.allow_reserved,
        "max_targets": options.max_targets,
        "cooldown": options.cooldown,
        "edns": plan.edns,
        "answer_prefix": str(plan.answer_prefix),
        "canaries": list(map(str, plan.canaries)),
        "interface": options.interface,
    }


def _past(connection: Connection, plan: Plan) -> Past:
    if plan.scan_id is None:
        return Past(passes=0, furthest=0, found=np.zeros(0, np.uint32), found_is_whole=True, checks_answered=0)
    earlier = runs_of(connection, plan.scan_id)
    ours = text(f"run_id IN ({', '.join(str(run.id) for run in earlier)})")
    latest = select(replies).where(ours, replies.c.target.is_not(None)).order_by(replies.c.id.desc())
    rows = connection.execute(latest.limit(REPLIES_RECALLED)).all()
    receiver = Receiver(ReplyRule(ProbeKey(plan.key), name_to_wire(plan.zone), plan.answer_prefix))
    # The same replies count as in a running scan, or the hit rate would seem to jump.
    found = [
        row.target for row in rows if row.outcome == Reply.ANSWER or receiver.reached_server(row.payload, row.source)
    ]
    return Past(
        passes=len(earlier) + len(journal_of(connection, pauses, plan.scan_id)),
        furthest=furthest_of(connection, connection.execute(select(scans).where(scans.c.id == plan.scan_id)).one()),
        found=np.array(found[::-1], np.uint32),
        found_is_whole=len(rows) < REPLIES_RECALLED,
        checks_answered=total_counters(earlier)["checks_answered"],
    )


@contextlib.contextmanager
def _noted_signals() -> Iterator[Signals]:
    signals = Signals()

    def note(number: int, _: object) -> None:
        if number == signal.SIGHUP:
            signals.reload = True
        else:
            signals.interrupts += 1

    before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    try:
        yield signals
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
