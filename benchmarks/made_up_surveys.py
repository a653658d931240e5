"""Writes surveys of all IPv4 that look like the paper's, straight into a database. Nothing is sent."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
from harness import sized
from numpy.typing import NDArray
from sqlalchemy import Connection, Table

from dnsurvey.db.bulk import NULL, insert_flat
from dnsurvey.db.runs import begin_run, update_run
from dnsurvey.db.schema.arrivals import arrivals
from dnsurvey.db.schema.derived import DERIVED, log_state
from dnsurvey.db.schema.scans import replies, scans, stretches
from dnsurvey.db.store import Database
from dnsurvey.protocol.addresses import ipv4_text
from dnsurvey.protocol.outcomes import Arrival, Reply
from dnsurvey.protocol.permutation import Permutation
from dnsurvey.protocol.probe import ProbeKey
from dnsurvey.scanner.engine.plan import ScanOptions
from dnsurvey.scanner.engine.planning import make_plan

RESOLVERS, SOURCES, POOLS, POOL_SIZE = sized(10_300_000, 2000), 85_000, 660, 8
LENGTHS = np.diff([0, 76.2, 81.0, 84.1, 86.4, 88.2, 90.4, 91.5, 100]) / 100  # the paper's Table 1
CHUNK = 100_000


def store(connection: Connection, table: Table, run_id: int, **columns: object) -> None:
    rows = np.empty((len(columns["time"]), len(columns)), object)
    for index, values in enumerate(columns.values()):
        rows[:, index] = values
    rows[rows == -1] = NULL
    insert_flat(connection, table, list(columns), rows.ravel().tolist(), run_id=run_id)
    update_run(connection, run_id, len(rows), {}, closed=True)


def tags_of(key: ProbeKey, targets: NDArray[np.uint32]) -> NDArray[np.int64]:
    text = np.frombuffer("".join(map(key.label, targets.tolist())).encode(), np.uint8).reshape(-1, 16)[:, 6:]
    digits = np.where(text >= ord("a"), text - ord("a"), text - ord("2") + 26).astype(np.int64)
    return digits @ 32 ** np.arange(9, -1, -1) & 2**48 - 1


def write_survey(db: Path, count: int, week: int = 0) -> list[float]:
    """Returns the true cumulative shares of chain lengths. Each week, a tenth of the open resolvers are new."""
    draw, seen = np.random.default_rng(week), np.zeros(8)
    plan = make_plan(ScanOptions("probe.example", ["0.0.0.0/0"], seed=week + 1, survey=f"week-{week}"), db)
    opened = Permutation(plan.allowed, 0).addresses(week * (count // 10), week * (count // 10) + count)
    positions = plan.order().positions(opened)
    opened, positions = opened[order := np.argsort(positions)], positions[order]
    began, rate = 1.8e9 + week * 7 * 86400, sized(20_000, 20_000_000)
    sources = np.array([ipv4_text(0x64400000 + 47 * n) for n in range(SOURCES)], object)
    names = np.array(["n" * (16 if not step else 28 + 4 * step) + ".probe.example" for step in range(8)], object)
    with Database(db, create=True) as database, database.write() as connection:
        about = {"rate": 0, "allow_reserved": True, "blocklists": {}, "edns": True}
        scan = begin_run(connection, "scan", about, scan_id=plan.record(connection))
        connection.execute(scans.update().values(position=scans.c.size))
        journal = [
            {"number": n, "started": began + 30 * n, "ended": began + 30 * n + 30, "start": at, "stop": at + 30 * rate}
            for n, at in enumerate(range(0, plan.size, 30 * rate))
        ]
        connection.execute(stretches.insert().values(run_id=scan), journal)
        serve = begin_run(connection, "serve", {"max_chain": 7})
        for start in range(0, count, CHUNK):
            targets, times = opened[start : start + CHUNK], began + positions[start : start + CHUNK] / rate
            length = 1 + draw.choice(8, len(targets), p=LENGTHS)
            seen += np.bincount(length - 1, minlength=8)
            base = np.where(
                length > 1,
                POOL_SIZE * draw.integers(POOLS, size=len(targets)),
                draw.integers(SOURCES, size=len(targets)),
            )
            turn = draw.integers(POOL_SIZE, size=len(targets))
            chain = np.repeat(np.arange(len(targets)), steps := np.minimum(length, 7) + 1)
            step = np.arange(len(chain)) - (np.cumsum(steps) - steps)[chain]
            last, own = step == steps[chain] - 1, length[chain]
            member = np.where(own > 1, (turn[chain] + step % own) % POOL_SIZE, 0)
            macs = draw.integers(2**40, size=len(chain))
            store(
                connection, arrivals, serve, time=times[chain] + step / 20, source=sources[base[chain] + member],
                port=draw.integers(1024, 65536, len(chain)), tcp=0, qname=names[step], qtype=1, size=80,
                edns_size=1232, dnssec_ok=1, cookie=0,
                mixed_case=0, target=targets[chain], tag=tags_of(ProbeKey(plan.key), targets)[chain], step=step,
                outcome=np.select([~last, own == 8], [Arrival.CHALLENGED, Arrival.EXHAUSTED], Arrival.ACCEPTED),
                asked=np.where(step > 0, np.roll(macs, 1), -1), issued=np.where(last, -1, macs),
            )  # fmt: skip
            reply = {"port": 53, "size": 140, "outcome": int(Reply.ANSWER), "rcode": 0}
            store(connection, replies, scan, time=times + 1, source=targets, target=targets, **reply)
    return (np.cumsum(seen) / count).tolist()


def in_first_format(db: Path, copy: Path) -> Path:
    """The same surveys in the format that every release opens."""
    shutil.copy(Path(__file__).parents[1] / "tests/db/first_format.db", copy)
    with closing(sqlite3.connect(copy)) as connection:
        connection.execute("ATTACH ? AS later", (str(db),))
        tables = "SELECT name FROM main.sqlite_master WHERE type = 'table' AND name != 'alembic_version'"
        for (table,) in connection.execute(tables).fetchall():
            columns = ", ".join(f'"{row[1]}"' for row in connection.execute(f"PRAGMA main.table_info({table})"))
            connection.execute(f"DELETE FROM main.{table}")
            connection.execute(f"INSERT INTO main.{table} SELECT {columns} FROM later.{table}")
        connection.commit()
    return copy


def forget_derived(db: Path, with_index: bool = True) -> None:
    """So that the next analysis is a first one."""
    with Database(db, create=True) as database, database.write() as connection:
        for table in DERIVED:
            connection.execute(table.delete())
        if with_index:
            connection.execute(log_state.update().values(contents=None))
