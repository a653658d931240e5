"""Reads back what a scan's earlier runs did in the block that they left open."""

import heapq
import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection, Row, Table, select

from ....db.runs import runs_of, total_counters
from ....db.scans import journal_of
from ....db.schema.scans import blocks, checks, pauses, repairs, replies
from ....protocol.outcomes import Purpose, Reply
from ..events import NO_UPSTREAM, Heard
from .block import Pass, Recheck
from .course import Past
from .schedule import BLOCK_REPLIES, BLOCK_SECONDS


def read_past(connection: Connection, scan_id: int, position: int) -> Past:
    earlier, done = runs_of(connection, scan_id), journal_of(connection, blocks, scan_id)
    since, passes = done[-1].time if done else 0, journal_of(connection, repairs, scan_id)
    # A run from before rechecks had no controls, so the first block begins after it.
    has_rechecked = any("repairs" in run.parameters for run in earlier)
    start = min(position, done[-1].stop if done else 0 if has_rechecked else position)

    def latest(table: Table) -> list[Row[Any]]:
        """Also from the block before, whose resolvers will do for checks."""
        own = select(table).where(table.c.run_id.in_([run.id for run in earlier]))
        with connection.execute(own.order_by(*(key.desc() for key in table.primary_key))) as rows:
            recent = itertools.takewhile(lambda row: row.time > since - BLOCK_SECONDS, rows)
            return list(itertools.islice(recent, 2 * BLOCK_REPLIES))[::-1]

    timed = heapq.merge(
        _replies(latest(replies)),
        ((row.time, _check(row)) for row in latest(checks)),
        ((row.started, Pass(row.start, row.stop, frozenset(row.groups))) for row in passes if row.started > since),
        key=lambda pair: pair[0],
    )
    attempts = len(earlier) + len(done) + len(passes) + len(journal_of(connection, pauses, scan_id))
    log = [entry for _, entry in timed]
    return Past(position, start, attempts, log, total_counters(earlier)["checks_answered"] > 0)


def _replies(rows: list[Row[Any]]) -> Iterator[tuple[float, Heard | Recheck | Pass]]:
    copies = Counter[tuple[int, int, int]]()
    for row in (row for row in rows if row.target is not None):
        copies[reply := (row.target, row.attempt, row.outcome)] += 1
        reached_server = row.outcome == Reply.ANSWER or row.upstream is not None
        upstream = NO_UPSTREAM if row.upstream is None else row.upstream
        yield (
            row.time,
            Heard(row.target, 0, row.outcome, row.rcode or 0, upstream, reached_server, row.source, copies[reply]),
        )


def _check(row: Row[Any]) -> Recheck:
    return Recheck(row.target, Purpose(row.purpose), row.position, group=row.outcome, upstream=row.upstream)
