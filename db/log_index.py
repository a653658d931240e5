"""What the survey's two logs hold and where, kept up by reading only their new rows."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl
from sqlalchemy import Connection, Table, select

from ..protocol.outcomes import STEPS, Arrival, Reply
from ..protocol.permutation import Permutation
from . import columns
from .code import code_digest
from .columns import Bits, last_id, read_chunks
from .frames import first_rows
from .schema.arrivals import arrivals
from .schema.derived import log_state
from .schema.runs import runs
from .schema.scans import replies, scans
from .targets import Targets

SCAN_NUMBER = "(tag >> 32)"  # see protocol/probe.pxd


def of_scan_number(number: int) -> str:
    """An SQL condition on arrivals. A range is quicker than a shift."""
    return f"tag BETWEEN {number << 32} AND {(number + 1 << 32) - 1}"


class Span(NamedTuple):
    """So many rows, all with ids from `start` up to `stop`."""

    rows: int = 0
    start: int = 0
    stop: int = 0

    def __or__(self, other: "Span") -> "Span":
        if not (self.rows and other.rows):
            return self if self.rows else other
        return Span(self.rows + other.rows, min(self.start, other.start), max(self.stop, other.stop))

    @property
    def ids(self) -> range:
        return range(self.start, self.stop)


class Stint(NamedTuple):
    """Where one server run's log holds one scan's steps. A place is a row's id, give or take erased rows."""

    steps: int
    first_place: int
    sum_of_places: int

    def __or__(self, later: "Stint") -> "Stint":
        return Stint(self.steps + later.steps, self.first_place, self.sum_of_places + later.sum_of_places)


class ReplyRange(NamedTuple):
    """A scan's replies with ids from `start` up to `stop` are from targets between these positions of its order.

    Replies come in nearly that order, so one target's are found by reading a block or two.
    """

    scan_id: int
    start: int
    stop: int
    lowest: int
    highest: int


@dataclass
class LogIndex:
    edits: int
    next_ids: dict[str, int] = field(default_factory=dict)  # by log, the first row not yet looked at
    outcomes: Counter[str] = field(default_factory=Counter)  # of all arrivals
    steps: dict[int, Span] = field(default_factory=dict)  # by the scan number in their names
    forged: dict[int, Span] = field(default_factory=dict)  # forged challenges, likewise
    replies: dict[int, Span] = field(default_factory=dict)  # by run
    questions: dict[int, Span] = field(default_factory=dict)  # a profile's arrivals, by scan number
    bogus_keys: dict[int, Span] = field(default_factory=dict)  # all under 0
    stints: dict[int, dict[int, Stint]] = field(default_factory=dict)  # by scan number, and then by run
    blocks: list[ReplyRange] = field(default_factory=list)
    is_stored: bool = False

    def save(self, connection: Connection) -> None:
        connection.execute(log_state.update().values(contents=vars(self) | {"code": _code()}))

    def _new_rows(
        self, connection: Connection, log: Table, wanted: columns.Columns
    ) -> Iterator[tuple[pl.DataFrame, range]]:
        """Each chunk of rows that the index has yet to take in, with the ids that it lies within."""
        ids = range(self.next_ids.get(log.name, 0), last_id(connection, log) + 1)
        self.next_ids[log.name] = ids.stop
        if ids:
            self.is_stored = False
            for start, rows in zip(ids[:: columns.CHUNK], read_chunks(connection, log, wanted, "1", ids), strict=True):
                yield rows, range(start, min(start + columns.CHUNK, ids.stop))

    def catch_up(self, connection: Connection) -> None:
        wanted = {"outcome": Bits("outcome", 4), "number": Bits.lowest(f"CAST(ifnull(tag, 0) / {2**32} AS BIGINT)", 16)}
        spans = {Arrival.FORGED: self.forged, Arrival.PROFILE: self.questions, Arrival.BOGUS_KEY: self.bogus_keys}
        spans |= dict.fromkeys(STEPS, self.steps)
        for rows, ids in self._new_rows(connection, arrivals, wanted | {"run": Bits("run_id", 31)}):
            for (code, number, run), stint in _stints(rows, ids):
                outcome = Arrival(code)
                self.outcomes[outcome.name.lower()] += stint.steps
                if outcome in spans:
                    _extend(spans[outcome], number, stint.steps, ids)
                if outcome in STEPS:
                    own = self.stints.setdefault(number, {})
                    own[run] = own[run] | stint if run in own else stint
        target = f"CASE WHEN outcome = {Reply.OTHER_SCAN:d} THEN 0 ELSE ifnull(target, 0) END"
        orders = _Orders(connection)
        for rows, ids in self._new_rows(connection, replies, {"run": Bits("run_id", 31), "target": Bits(target, 32)}):
            for run, count in rows["run"].value_counts().rows():
                _extend(self.replies, run, count, ids)
            for (run,), own in rows.filter(pl.col("target") != 0).group_by("run"):
                scan_id, order = orders[run]
                positions = order.positions(own["target"].to_numpy())
                self.blocks.append(ReplyRange(scan_id, ids.start, ids.stop, int(positions.min()), int(positions.max())))

    def ids_of_replies(self, connection: Connection, positions: Mapping[int, int]) -> list[range]:
        """Where the replies of one target can lie, given its position in each scan."""
        holding = {(b.start, b.stop) for b in self.blocks if b.lowest <= positions.get(b.scan_id, -2) <= b.highest}
        unread = range(self.next_ids.get(replies.name, 0), last_id(connection, replies) + 1)
        return [*(range(*ends) for ends in sorted(holding)), unread]


class _Orders(dict[int, tuple[int, Permutation]]):
    """By run, its scan's id and order. Each is read on first use."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def __missing__(self, run: int) -> tuple[int, Permutation]:
        scan = self._connection.execute(select(scans).join(runs).where(runs.c.id == run)).one()
        return self.setdefault(run, (scan.id, Targets.read(self._connection, scan.id).order(scan)))


def _stints(rows: pl.DataFrame, ids: range) -> Iterator[tuple[tuple[int, ...], Stint]]:
    """For each outcome, number and run, in the order in which they first appear."""
    sorts = (rows["run"].cast(pl.UInt64) * 2**16 + rows["number"]) * 2**4 + rows["outcome"]
    firsts = first_rows(sorts, sorts).to_numpy()
    counts, sums = np.bincount(firsts), np.bincount(firsts, np.arange(len(rows)))
    for first in np.flatnonzero(counts).tolist():
        count = int(counts[first])
        yield rows.row(first), Stint(count, ids.start + first, count * ids.start + int(sums[first]))


def _extend(spans: dict[int, Span], key: int, rows: int, ids: range) -> None:
    spans[key] = spans.get(key, Span()) | Span(rows, ids.start, ids.stop)


def _code() -> str:
    return code_digest("db", "protocol")


def stored_log_index(connection: Connection) -> LogIndex:
    """The index as an analysis last left it, which lacks the rows stored since."""
    edits, stored = connection.execute(select(log_state.c.edits, log_state.c.contents)).first() or (0, None)
    if not stored or (stored["edits"], stored.get("code")) != (edits, _code()):
        return LogIndex(edits)
    names = ("steps", "forged", "replies", "questions", "bogus_keys")
    spans = {name: {int(key): Span(*span) for key, span in stored[name].items()} for name in names}
    stints = {int(key): {int(run): Stint(*own[run]) for run in own} for key, own in stored["stints"].items()}
    blocks, outcomes = [ReplyRange(*block) for block in stored["blocks"]], Counter(stored["outcomes"])
    return LogIndex(edits, stored["next_ids"], outcomes, **spans, stints=stints, blocks=blocks, is_stored=True)


def read_log_index(connection: Connection) -> LogIndex:
    """The index, as of the connection's snapshot."""
    index = stored_log_index(connection)
    index.catch_up(connection)
    return index
