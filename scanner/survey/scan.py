"""Begins a scan's run in the database, and sees it through."""

import contextlib
import logging
from pathlib import Path

import numpy as np
from sqlalchemy import Connection, select, text

from ...db.runs import runs_of, total_counters
from ...db.scans import furthest_of, journal_of
from ...db.schema.scans import pauses, replies, scans
from ...db.store import Database
from ...db.writer import BackgroundWriter
from ...protocol.names import name_to_wire
from ...protocol.outcomes import Reply
from ...protocol.probe import ProbeKey
from ...protocol.replies import ReplyRule
from ...transport.metrics import metrics_in_background
from .begin import begin, noted_signals
from .loop import Past, ScanLoop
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
        signals = stack.enter_context(noted_signals())
        with database.read() as connection:
            past = _past(connection, plan)
        run_id, scan_id, journal = begin(database, "scan", plan, options, past.furthest)
        loop = ScanLoop(plan, options, outlet, scan_id, past, journal, signals)
        offer_metrics(loop.metrics)
        log.info("scan %d: %s; then it waits %g s for late replies", scan_id, forecast(plan), options.cooldown)
        with BackgroundWriter(database, run_id, replies, COLUMNS, loop.collect) as writer:
            outage = loop.run(writer) if plan.position < plan.size else None
        with database.read() as connection:
            return summarise(connection, scan_id, outage)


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
