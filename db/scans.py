"""What is stored about a scan beside its logs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, Table, func, select

from ..base.durations import duration
from ..protocol.address_set import AddressSet
from ..protocol.outcomes import Exclusion
from ..protocol.permutation import Permutation
from .runs import runs_of
from .schema.runs import runs
from .schema.scans import exclusions, pauses, stretches


def journal_of(connection: Connection, table: Table, scan_id: int) -> list[Row[Any]]:
    """A scan's rows in `stretches`, `pauses` or `exclusions`, oldest first."""
    rows = select(table).join(runs).where(runs.c.scan_id == scan_id).order_by(runs.c.started, table.c.number)
    return list(connection.execute(rows))


def opt_outs_of(connection: Connection, scan_id: int) -> AddressSet:
    """Every block that the scan has ever had."""
    rows = journal_of(connection, exclusions, scan_id)
    return AddressSet.union(AddressSet.from_bytes(row.addresses) for row in rows if row.reason == Exclusion.OPT_OUT)


def unreachable_of(connection: Connection, scan_id: int, order: Permutation) -> AddressSet:
    """The targets that could not be sent to, the last time that their turn came."""
    given_up = [row for row in journal_of(connection, exclusions, scan_id) if row.reason == Exclusion.UNREACHABLE]
    if not given_up:
        return AddressSet()
    turn = {run.id: index for index, run in enumerate(runs_of(connection, scan_id))}
    rows = [*given_up, *journal_of(connection, stretches, scan_id)]
    found, repeated_from = [], order.size
    for row in sorted(rows, key=lambda row: (turn[row.run_id], row.number), reverse=True):
        if "start" in row._fields:
            repeated_from = min(repeated_from, row.start)
            continue
        for addresses in AddressSet.from_bytes(row.addresses).addresses():
            kept = addresses[order.positions(addresses) < repeated_from]
            found.append(AddressSet.of_each(kept))
    return AddressSet.union(found)


def furthest_of(connection: Connection, scan: Row[Any]) -> int:
    """The position from which no target has been probed. The checkpoint may lie before it."""
    furthest = select(func.max(stretches.c.stop)).join(runs).where(runs.c.scan_id == scan.id)
    return max(scan.position, connection.execute(furthest).scalar() or 0)


@dataclass(frozen=True)
class PauseRecord:
    started: float
    seconds: float
    cause: str
    repeated: int  # probes


def pause_records(connection: Connection, scan_id: int) -> list[PauseRecord]:
    last_seen = {run.id: run.updated for run in runs_of(connection, scan_id)}
    return [
        PauseRecord(
            row.started,
            max(0, (row.ended or last_seen[row.run_id]) - row.started),
            row.cause,
            row.position - row.back_to,
        )
        for row in journal_of(connection, pauses, scan_id)
    ]


def pauses_text(records: Sequence[PauseRecord]) -> str:
    seconds, repeated = sum(pause.seconds for pause in records), sum(pause.repeated for pause in records)
    times = "once" if len(records) == 1 else f"{len(records):,} times"
    return f"paused {times}, for {duration(seconds)} in all, and went back over {repeated:,} targets"
