"""When a scan asked one target out of its turn."""

from sqlalchemy import Connection, select

from ..protocol.outcomes import Purpose
from ..protocol.recall import ANSWERED, SILENT, group_of
from .schema.runs import runs
from .schema.scans import checks, repairs, replies


def times_out_of_turn(
    connection: Connection, scan_id: int, target: int, position: int
) -> tuple[list[float], list[float]]:
    """Those of its probes that had waited for their upstream, and those of its checks and repairs."""
    own = select(checks).join(runs).where(runs.c.scan_id == scan_id, checks.c.target == target)
    rows = connection.execute(own).all()
    held, rechecks = ([row.time for row in rows if (row.purpose == Purpose.HELD) == side] for side in (True, False))
    return held, rechecks + _times_repaired(connection, scan_id, target, position)


def _times_repaired(connection: Connection, scan_id: int, target: int, position: int) -> list[float]:
    """A repair asks those whose replies until then put them in one of its groups. It is taken to be sent evenly."""
    holding = (repairs.c.start <= position) & (repairs.c.stop > position)
    if not (passes := connection.execute(select(repairs).join(runs).where(runs.c.scan_id == scan_id, holding)).all()):
        return []
    own = select(replies).join(runs).where(runs.c.scan_id == scan_id, replies.c.target == target)
    received, times = connection.execute(own.order_by(replies.c.time)).all(), []
    for repair in passes:
        groups = [SILENT, *(group_of(row.outcome, row.rcode) for row in received if row.time < repair.started)]
        if ANSWERED not in groups and groups[-1] in repair.groups:
            share = (position - repair.start) / (repair.stop - repair.start)
            times.append(repair.started + share * (repair.ended - repair.started))
    return times
