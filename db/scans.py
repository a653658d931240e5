"""What is stored about a scan beside its logs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, Table, func, select

from ..base.durations import duration
from ..protocol.address_set import AddressSet
from ..protocol.outcomes import Exclusion
from .runs import runs_of
from .schema import exclusions, pauses, runs, stretches


def journal_of(connection: Connection, table: Table, scan_id: int) -> list[Row[Any]]:
    """A scan's rows in `stretches`, `pauses` or `exclusions`, oldest first."""
    rows = select(table).join(runs).where(runs.c.scan_id == scan_id).order_by(runs.c.started, table.c.number)
    return list(connection.execute(rows))


def opt_outs_of(connection: Connection, scan_id: int) -> AddressSet:
    """Every block that the scan has ever had."""
    rows = journal_of(connection, exclusions, scan_id)
    return AddressSet.union(AddressSet.from_bytes(row.addresses) for row in rows if row.reason == Exclusion.OPT_OUT)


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
    return f"paused {len(records):,} time(s), for {duration(seconds)} in all, and went back over {repeated:,} targets"
