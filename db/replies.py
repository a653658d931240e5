"""A scan's replies, and which of them each target is counted under. The scanner's summary and the analyses ask here."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl
from sqlalchemy import Connection, Row, select, text

from ..protocol.names import name_to_wire
from ..protocol.outcomes import Reply
from ..protocol.probe import ANSWER_PREFIX, ProbeKey
from ..protocol.replies import ReplyRule
from .columns import Bits, last_id, read_chunks, schema_of
from .log_index import stored_log_index
from .probed import ScanOrder
from .runs import answer_prefix_of, runs_of, server_runs
from .schema.scans import replies

_IS_CREDITED = pl.col("outcome") < Reply.OTHER_SCAN
_COLUMNS = {
    "target": Bits("ifnull(target, 0)", 32),
    "outcome": Bits("outcome", 4),
    "elsewhere": Bits("source IS NOT target", 1),
    "time": Bits("CAST(time AS INTEGER)", 32),
}
_MAY_BE_ANSWERS = [int(outcome) for outcome in (Reply.CHANGED, Reply.TRUNCATED, Reply.MALFORMED, Reply.STRAY)]


def read_replies(connection: Connection, scan: Row[Any], ids: range | None = None) -> Iterator[pl.DataFrame]:
    """Frames of target, outcome, elsewhere (it came from another address) and time."""
    ids = range(last_id(connection, replies) + 1) if ids is None else ids
    ours = f"run_id IN ({', '.join(str(run.id) for run in runs_of(connection, scan.id))})"
    doubted = f"outcome IN ({', '.join(map(str, _MAY_BE_ANSWERS))})"
    yield from read_chunks(connection, replies, _COLUMNS, f"{ours} AND NOT {doubted}", ids)
    rules = _rules(connection, scan)
    kept = select(replies.c.target, replies.c.outcome, replies.c.source, replies.c.time, replies.c.payload)
    kept = kept.where(replies.c.id.between(ids.start, ids.stop - 1), text(f"{ours} AND {doubted}"))
    for rows in connection.execute(kept).partitions(50_000):
        yield pl.DataFrame([_judged_again(row, rules) for row in rows], schema_of(_COLUMNS), orient="row")


def replies_of_target(connection: Connection, orders: Sequence[ScanOrder], target: int) -> dict[int, pl.DataFrame]:
    """By scan, one target's replies as `read_replies` gives them."""
    positions = {order.scan.id: order.position_of(target) for order in orders}
    rows: list[Row[Any]] = []
    for ids in stored_log_index(connection).ids_of_replies(connection, positions):
        within = replies.c.id.between(ids.start, ids.stop - 1)
        rows += connection.execute(select(replies).where(within, replies.c.target == target))
    found = {}
    for scan in (order.scan for order in orders):
        own_runs, rules = {run.id for run in runs_of(connection, scan.id)}, _rules(connection, scan)
        own = [_judged_again(row, rules) for row in rows if row.run_id in own_runs]
        found[scan.id] = pl.DataFrame(own, schema_of(_COLUMNS), orient="row")
    return found


def _rules(connection: Connection, scan: Row[Any]) -> list[ReplyRule]:
    """The scanner may have been an older one, or have expected another --answer-prefix than the server's."""
    prefixes = {ANSWER_PREFIX, *map(answer_prefix_of, server_runs(connection, scan.zone))}
    return [ReplyRule(ProbeKey(scan.key), name_to_wire(scan.zone), prefix) for prefix in prefixes]


def _judged_again(reply: Any, rules: list[ReplyRule]) -> tuple[int, int, bool, int]:
    target, outcome = reply.target or 0, reply.outcome
    for rule in rules:
        if (answered := rule.answered_target(reply.payload or b"", reply.source)) is not None:
            target, outcome = answered, int(Reply.ANSWER)
    return target, outcome, reply.source != target, int(reply.time)


def best_replies(received: pl.DataFrame) -> pl.DataFrame:
    """One row for each target that replied: the reply whose outcome comes first in Reply, and of those the earliest."""
    return received.filter(_IS_CREDITED).sort("outcome", "time", maintain_order=True).unique("target", keep="first")


def count_replies(received: pl.DataFrame, best: pl.DataFrame) -> Counter[str]:
    """Every reply once: by outcome if it is a target's best or is nobody's, and else as a duplicate."""
    counted = pl.concat([best["outcome"], received.filter(~_IS_CREDITED)["outcome"]])
    counts = Counter({Reply(code).name.lower(): count for code, count in counted.value_counts().rows()})
    counts["duplicate"] = len(received) - len(counted)
    return counts
