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
from ..protocol.wire import NXDOMAIN
from .columns import Bits, last_id, read_chunks, schema_of
from .frames import is_duplicated
from .log_index import stored_log_index
from .probed import ScanOrder
from .runs import answer_prefix_of, runs_of, server_runs
from .scans import journal_of
from .schema.runs import runs
from .schema.scans import repeats, replies

CHALLENGE_BITS = 31  # of a challenge's MAC, which are enough to tell one target's apart
LONGEST_TTL = 2**14 - 2  # a longer one is read as this

_UNKNOWN_ATTEMPT, _UNKNOWN_TTL = 16, LONGEST_TTL + 1
IS_CREDITED = pl.col("outcome") < Reply.OTHER_SCAN
_COLUMNS = {
    "target": Bits("ifnull(target, 0)", 32),
    "challenge": Bits.lowest("ifnull(challenge, 0)", CHALLENGE_BITS),
    "outcome": Bits("outcome", 4),
    "is_denial": Bits.flag(f"rcode = {NXDOMAIN}"),
    "time": Bits("CAST(time * 1000 AS BIGINT)", 42),
    "attempt": Bits(f"ifnull(attempt, {_UNKNOWN_ATTEMPT})", 5),
    "source": Bits("source", 32),
    "size": Bits("size", 16),
    "ttl": Bits(
        f"CASE WHEN ttl > {LONGEST_TTL} THEN {LONGEST_TTL} ELSE ifnull(ttl, {_UNKNOWN_TTL}) END", 14, always_fits=True
    ),
}
_AS_JUDGED = {**schema_of(_COLUMNS), "is_judged_again": pl.Boolean}
_MAY_BE_ANSWERS = [int(outcome) for outcome in (Reply.CHANGED, Reply.TRUNCATED, Reply.MALFORMED, Reply.STRAY)]


def read_replies(connection: Connection, scan: Row[Any], ids: range | None = None) -> Iterator[pl.DataFrame]:
    """Frames of target, outcome, time, source, size, and

    is_denial         it says that the name does not exist
    ttl               of the server's answer; null in an older file
    attempt           of the probe that it answers; null in an older file
    challenge         the last that it names; null there too, and where a forwarder left the aliases out
    is_judged_again   it is an answer, though the scanner stored it as something else
    """
    ids = range(last_id(connection, replies) + 1) if ids is None else ids
    ours = f"run_id IN ({', '.join(str(run.id) for run in runs_of(connection, scan.id))})"
    has_doubted = False
    for frame in read_chunks(connection, replies, _COLUMNS, ours, ids):
        is_doubted = frame["outcome"].is_in(_MAY_BE_ANSWERS)
        has_doubted |= is_doubted.any()
        yield _unpacked(frame.filter(~is_doubted).with_columns(is_judged_again=False))
    if not has_doubted:
        return
    rules = _rules(connection, scan)
    kept = select(replies).where(replies.c.outcome.in_(_MAY_BE_ANSWERS), text(ours))
    kept = kept.where(replies.c.id.between(ids.start, ids.stop - 1))
    for rows in connection.execute(kept).partitions(50_000):
        yield _judged_again(rows, rules)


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
        found[scan.id] = _judged_again([row for row in rows if row.run_id in own_runs], rules)
    return found


def _rules(connection: Connection, scan: Row[Any]) -> list[ReplyRule]:
    """The scanner may have been an older one, or have expected another --answer-prefix than the server's."""
    prefixes = {ANSWER_PREFIX, *map(answer_prefix_of, server_runs(connection, scan.zone))}
    return [ReplyRule(ProbeKey(scan.key), name_to_wire(scan.zone), prefix) for prefix in prefixes]


def _judged_again(stored: Sequence[Row[Any]], rules: list[ReplyRule]) -> pl.DataFrame:
    rows = []
    for reply in stored:
        target, outcome = reply.target or 0, reply.outcome
        for rule in rules:
            if (answered := rule.answered_target(reply.payload or b"", reply.source)) is not None:
                target, outcome = answered, int(Reply.ANSWER)
        challenge = (reply.challenge or 0) % 2**CHALLENGE_BITS
        attempt = _UNKNOWN_ATTEMPT if reply.attempt is None else reply.attempt
        milliseconds, is_changed = int(reply.time * 1000), outcome != reply.outcome
        ttl = _UNKNOWN_TTL if reply.ttl is None else min(reply.ttl, LONGEST_TTL)
        own = (target, challenge, outcome, reply.rcode == NXDOMAIN, milliseconds, attempt, reply.source, reply.size)
        rows.append((*own, ttl, is_changed))
    return _unpacked(pl.DataFrame(rows, _AS_JUDGED, orient="row"))


def _unpacked(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(
        pl.col("time") / 1000,
        pl.when(pl.col("challenge") != 0).then("challenge"),
        pl.when(pl.col("attempt") != _UNKNOWN_ATTEMPT).then(pl.col("attempt").cast(pl.Int8)),
        pl.when(pl.col("ttl") != _UNKNOWN_TTL).then("ttl"),
    )


def best_replies(received: pl.DataFrame) -> pl.DataFrame:
    """One row for each target that replied: the reply whose outcome comes first in Reply, and of those the earliest."""
    credited = received.filter(IS_CREDITED)
    has_several = is_duplicated(credited["target"])
    best = credited.filter(has_several).sort("outcome", "time", maintain_order=True).unique("target", keep="first")
    return pl.concat([credited.filter(~has_several), best], rechunk=True)


def conflicting_replies(received: pl.DataFrame) -> pl.DataFrame:
    """The false replies to a probe that also drew the server's answer: another address, none, or no such name."""
    false = received.filter(pl.col("outcome").is_in([Reply.CHANGED, Reply.EMPTY]) | (pl.col("is_denial") & IS_CREDITED))
    answers = received.filter(pl.col("outcome") == Reply.ANSWER, pl.col("target").is_in(false["target"].implode()))
    return false.join(answers, on=["target", "attempt"], how="semi", nulls_equal=True)


def count_replies(received: pl.DataFrame, best: pl.DataFrame) -> Counter[str]:
    """Every reply once: by outcome if it is a target's best or is nobody's, and else as conflicting or a duplicate."""
    counted = pl.concat([best["outcome"], received.filter(~IS_CREDITED)["outcome"]])
    counts = Counter({Reply(code).name.lower(): count for code, count in counted.value_counts().rows()})
    if conflicting := len(conflicting_replies(received)):
        counts["conflicting"] = conflicting
    counts["duplicate"] = len(received) - len(counted) - conflicting
    return counts


def read_repeats(connection: Connection, scan: Row[Any]) -> pl.DataFrame:
    """By target, the packets and bytes of the copies that got no row."""
    rows = [(row.target, row.packets, row.bytes) for row in journal_of(connection, repeats, scan.id)]
    found = pl.DataFrame(rows, {"target": pl.UInt32, "packets": pl.Int64, "bytes": pl.Int64}, orient="row")
    return found.group_by("target").sum()


def read_false_answers(connection: Connection, scan: Row[Any], ids: range) -> pl.DataFrame:
    """Each distinct pair of a target's `address` and an `answer` that it gave in place of the server's."""
    own = select(replies).join(runs).where(runs.c.scan_id == scan.id, replies.c.outcome == Reply.CHANGED)
    rules, pairs = _rules(connection, scan), set[tuple[int, int]]()
    for reply in connection.execute(own.where(replies.c.id.between(ids.start, ids.stop - 1))):
        wire = reply.payload or b""
        if all(rule.answered_target(wire, reply.source) is None for rule in rules):
            false = set.intersection(*(set(rule.false_answers(wire, reply.source)) for rule in rules))
            pairs.update((reply.target, answer) for answer in false)
    return pl.DataFrame(sorted(pairs), dict.fromkeys(("address", "answer"), pl.UInt32), orient="row")
