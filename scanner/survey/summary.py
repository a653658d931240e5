"""What one scan sent and received, over all its runs."""

from collections import Counter
from dataclasses import dataclass

import polars as pl
from sqlalchemy import Connection, select

from ...db.columns import read_chunks
from ...db.replies import best_replies
from ...db.schema import replies, runs, scans
from ...protocol.outcomes import Reply


@dataclass(frozen=True)
class ScanSummary:
    scan: int
    seed: int
    finished: bool
    targets: int
    counters: dict[str, int]
    replies: dict[str, int]  # each target once, under its best reply; the rest are duplicates


def summarise(connection: Connection, scan_id: int) -> ScanSummary:
    scan = connection.execute(select(scans).where(scans.c.id == scan_id)).one()
    own_runs = connection.execute(select(runs).where(runs.c.scan_id == scan_id)).all()
    counters: Counter[str] = Counter()
    for run in own_runs:
        counters.update(run.counters)
    columns = {
        "target": ("ifnull(target, -1)", pl.Int64),
        "outcome": ("outcome", pl.UInt8),
        "time": ("time", pl.Float64),
    }
    ours = f"run_id IN ({', '.join(str(run.id) for run in own_runs)})"
    received = pl.concat(read_chunks(connection, replies, columns, ours))
    credited = pl.col("target") >= 0
    counted = pl.concat([best_replies(received.filter(credited), "target"), received.filter(~credited)])
    found = dict(counted["outcome"].value_counts().iter_rows())
    counts = {outcome.name.lower(): found.get(outcome, 0) for outcome in Reply}
    counts["duplicate"] = sum(run.stored for run in own_runs) - sum(found.values())
    return ScanSummary(scan_id, scan.seed, scan.position >= scan.size, scan.size, dict(counters), counts)
