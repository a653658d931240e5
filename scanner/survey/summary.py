"""What one scan sent and received, over all its runs."""

from dataclasses import dataclass

import polars as pl
from sqlalchemy import Connection, select

from ...db.replies import best_replies, count_replies, read_replies
from ...db.runs import runs_of, total_counters
from ...db.scans import PauseRecord, pause_records
from ...db.schema.scans import scans
from ...protocol.outcomes import Reply


@dataclass(frozen=True)
class ScanSummary:
    scan: int
    seed: int
    finished: bool
    targets: int
    counters: dict[str, int]
    replies: dict[str, int]  # each target once, under its best reply; the rest are duplicates
    pauses: list[PauseRecord]
    outage: str | None  # why it gave up, if it did


def summarise(connection: Connection, scan_id: int, outage: str | None) -> ScanSummary:
    scan = connection.execute(select(scans).where(scans.c.id == scan_id)).one()
    counters = total_counters(runs_of(connection, scan_id))
    received = pl.concat(read_replies(connection, scan))
    counts = {outcome.name.lower(): 0 for outcome in Reply} | count_replies(received, best_replies(received))
    return ScanSummary(
        scan_id,
        scan.seed,
        scan.position >= scan.size,
        scan.size,
        dict(counters),
        counts,
        pause_records(connection, scan_id),
        outage,
    )
