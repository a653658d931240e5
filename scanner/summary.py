"""What one scan sent and heard, over all its runs."""

from collections import Counter
from dataclasses import dataclass

from sqlalchemy import Connection, func, select

from ..db.schema import replies, runs, scans
from ..protocol.outcomes import Reply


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
    ours = replies.c.run_id.in_([run.id for run in own_runs])
    best = (
        select(func.min(replies.c.outcome).label("outcome"))
        .where(ours, replies.c.target.is_not(None))
        .group_by(replies.c.target)
        .union_all(select(replies.c.outcome).where(ours, replies.c.target.is_(None)))
        .subquery()
    )
    found = dict(connection.execute(select(best.c.outcome, func.count()).group_by(best.c.outcome)).all())
    counts = {outcome.name.lower(): found.get(outcome, 0) for outcome in Reply}
    counts["duplicate"] = sum(run.stored for run in own_runs) - sum(found.values())
    return ScanSummary(scan_id, scan.seed, scan.position >= scan.size, scan.size, dict(counters), counts)
