"""The record that each start of a command leaves."""

import contextlib
import os
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, select
from sqlalchemy.dialects.sqlite import insert

from ..base.processes import is_alive, own_identity
from ..base.version import VERSION
from ..protocol.probe import ANSWER_PREFIX
from .schema.runs import faults, runs, secrets
from .store import Database, DatabaseError

HEARTBEAT = 1.0  # an idle run's row is written this often, which shows that it lives
STALE_AFTER = 10.0
_IN_STEP = 2 * HEARTBEAT  # a longer time between commits is an outage, or a step of the clock


def begin_run(connection: Connection, command: str, parameters: Mapping[str, Any], **links: int) -> int:
    now = time.time()
    return connection.execute(
        runs.insert().values(
            uuid=str(uuid.uuid4()),
            command=command,
            version=VERSION,
            started=now,
            updated=now,
            commits=0,
            closed=False,
            stored=0,
            parameters={**parameters, "process": own_identity()},
            counters={},
            **links,
        )
    ).lastrowid


def update_run(
    connection: Connection, run_id: int, added: int, counters: Mapping[str, int], closed: bool = False
) -> None:
    now = time.time()
    if server := connection.execute(select(runs).where(runs.c.id == run_id, runs.c.command == "serve")).first():
        _note_faults(connection, server, Counter(counters) - Counter(server.counters), now)
    connection.execute(
        runs.update()
        .where(runs.c.id == run_id)
        .values(
            updated=now,
            commits=runs.c.commits + 1,
            stored=runs.c.stored + added,
            counters=dict(counters),
            closed=closed,
        )
    )


def _note_faults(connection: Connection, run: Row[Any], new: Counter[str], now: float) -> None:
    """A step of the clock is counted a moment after it, so the jump begins a row, which the count then joins."""
    if not new and 0 <= now - run.updated <= _IN_STEP:
        return
    own = select(faults).where(faults.c.run_id == run.id)
    last = connection.execute(own.order_by(faults.c.number.desc()).limit(1)).first()
    if last and 0 <= run.updated - last.ended <= _IN_STEP:
        row = {"number": last.number, "started": last.started, "counters": new + Counter(last.counters)}
    else:
        row = {"number": last.number + 1 if last else 0, "started": run.updated, "counters": new}
    connection.execute(faults.insert().prefix_with("OR REPLACE"), {"run_id": run.id, "ended": now, **row})


def counted_during(connection: Connection, server: Row[Any], spans: Sequence[tuple[float, float]]) -> Counter[str]:
    """A probe server's counters, less what is known to have been counted outside these times, by its own clock."""
    counters = Counter[str](server.counters)
    for row in connection.execute(select(faults).where(faults.c.run_id == server.id)):
        first, last = sorted((row.started, row.ended))
        if not any(start - HEARTBEAT <= last and first <= end + HEARTBEAT for start, end in spans):
            counters.subtract(row.counters)
    return counters


def lasting_secret(connection: Connection, name: str) -> bytes:
    """A key made on first use, and the same ever after."""
    connection.execute(insert(secrets).values(name=name, value=os.urandom(16)).on_conflict_do_nothing())
    return connection.execute(select(secrets.c.value).where(secrets.c.name == name)).scalar_one()


def server_runs(connection: Connection, zone: str) -> list[Row[Any]]:
    """The probe server's runs for a zone, oldest first."""
    found = connection.execute(select(runs).where(runs.c.command == "serve").order_by(runs.c.started))
    return [run for run in found if serves(run, zone)]


def serves(server_run: Row[Any], zone: str) -> bool:
    return server_run.parameters.get("zone", zone) == zone


def answer_prefix_of(run: Row[Any]) -> IPv4Network:
    return IPv4Network(run.parameters["answer_prefix"]) if "answer_prefix" in run.parameters else ANSWER_PREFIX


def served_prefix(db: Path, zone: str) -> IPv4Network | None:
    """The --answer-prefix of the probe server, if it stores into this database."""
    if not db.exists():
        return None
    with contextlib.suppress(DatabaseError), Database(db, untouched=True) as database, database.read() as connection:
        return next(map(answer_prefix_of, reversed(server_runs(connection, zone))), None)
    return None


def runs_of(connection: Connection, scan_id: int) -> list[Row[Any]]:
    """A scan's runs, oldest first."""
    return list(connection.execute(select(runs).where(runs.c.scan_id == scan_id).order_by(runs.c.started)))


def total_counters(own_runs: Iterable[Row[Any]]) -> Counter[str]:
    counters: Counter[str] = Counter()
    for run in own_runs:
        counters.update(run.counters)
    return counters


def is_live(run: Row[Any]) -> bool:
    """Whether the run goes on: its heartbeat is fresh, and its process is not known to be gone."""
    return (
        not run.closed
        and abs(time.time() - run.updated) < STALE_AFTER  # a merged run's clock may be ahead
        and is_alive(run.parameters.get("process")) is not False
    )


def live_runs(connection: Connection) -> list[Row[Any]]:
    return list(filter(is_live, connection.execute(select(runs).where(~runs.c.closed))))
