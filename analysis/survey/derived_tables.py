"""Keeps each scan's derived rows in the database, and hands them out only while they match the logs and the rules.

Where the file is read-only, busy or full, the rows just stay in memory.
"""

import contextlib
import hashlib
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import polars as pl
from sqlalchemy import Connection, Row, select

from ...db.bulk import insert_flat
from ...db.code import code_digest
from ...db.columns import Bits, read_columns
from ...db.log_index import LogIndex, Span, read_log_index
from ...db.runs import answer_prefix_of, runs_of, server_runs
from ...db.schema import derived as schema
from ...db.schema.derived import derivations, log_state
from ...db.schema.runs import runs
from ...db.schema.scans import scans
from ...db.store import READER_PATIENCE, Database, DatabaseError
from ...protocol.probe import ProbeKey
from .derive import Basis, Derived, derive
from .steps import COUNTED

_TABLES = {table.name: table for table in schema.DERIVED if table is not derivations}
_ROWS_A_COMMIT = 100_000  # so that a scan or a server beside us never waits long
_NO_CHAIN = 2**27 - 1


def rules_digest() -> str:
    """Changes with any code that the derived rows depend on."""
    return code_digest("analysis.survey", "db", "protocol")


class DerivedTables:
    """The derived rows as of `connection`'s snapshot of `database`."""

    def __init__(self, database: Database, connection: Connection) -> None:
        self._database, self._connection = database, connection
        self.index: LogIndex = read_log_index(connection)
        self._scans = connection.execute(select(scans)).all()
        servers = select(runs.c.id).where(runs.c.command == "serve").order_by(runs.c.started, runs.c.uuid)
        self._servers = connection.execute(servers).scalars().all()
        self.clock_offsets: dict[int, dict[int, float]] = {}  # of each scan that has been handed out
        if not self.index.is_stored:
            self._try_to_store(self._store_index)

    def of(self, scan: Row[Any]) -> Derived:
        basis = self._basis(scan)
        stored = self._connection.execute(select(derivations).where(derivations.c.scan_id == scan.id)).first()
        if stored and stored.basis == basis.digest and stored.accounts is not None:
            derived = self._read(scan.id, **stored.accounts)
        else:
            derived = derive(self._connection, basis)
            self._try_to_store(lambda write: self._store(write, basis, derived))
        self.clock_offsets[scan.id] = derived.clock_offsets
        return derived

    def forged_challenges(self, scans: Sequence[Row[Any]]) -> int:
        """The queries for these scans' challenges that a server took for forged."""
        numbers = {ProbeKey(scan.key).number for scan in scans}
        return sum(span.rows for number, span in self.index.forged.items() if number in numbers)

    def steps_of_no_scan(self) -> int:
        """The steps whose names carry a scan number that no scan in the database has."""
        numbers = {ProbeKey(scan.key).number for scan in self._scans}
        return sum(span.rows for number, span in self.index.steps.items() if number not in numbers)

    def _basis(self, scan: Row[Any]) -> Basis:
        number, replies = ProbeKey(scan.key).number, Span()
        siblings = [other for other in self._scans if other.id != scan.id and ProbeKey(other.key).number == number]
        for run in runs_of(self._connection, scan.id):
            replies |= self.index.replies.get(run.id, Span())
        steps = self.index.steps.get(number, Span())
        prefixes = sorted(set(map(answer_prefix_of, server_runs(self._connection, scan.zone))))
        keys = [one.key for one in (scan, *siblings)]
        facts = (rules_digest(), self.index.edits, replies.rows, steps.rows, scan.position, prefixes, keys)
        digest = hashlib.sha256(repr(facts).encode()).hexdigest()
        return Basis(scan, siblings, self._servers, replies.ids, steps.ids, replies.rows + steps.rows, digest)

    def _read(self, scan_id: int, tallies: dict[str, dict[str, int]], clock_offsets: dict[str, float]) -> Derived:
        def rows(table: str, **columns: Any) -> pl.DataFrame:
            return read_columns(self._connection, columns, f"{table} WHERE scan_id = {scan_id}")

        address, chain_id = Bits("address", 32), Bits(f"ifnull(chain_id, {_NO_CHAIN})", _NO_CHAIN.bit_length())
        resolvers = rows("resolvers", address=address, kind=Bits("ifnull(kind, 0)", 2), chain_id=chain_id)
        counts = {name: Bits(name, 31) for name in COUNTED}
        return Derived(
            resolvers.with_columns(pl.col("kind").replace(0, None), pl.col("chain_id").replace(_NO_CHAIN, None)),
            rows("chains", id=Bits("id", 32), egress=("egress", pl.String), exhausted=Bits("exhausted", 1)),
            rows("further_chains", address=address, chain_id=chain_id),
            rows("requesters", address=("address", pl.String), **counts),
            rows("onlookers", address=("address", pl.String), targets=Bits("targets", 32)),
            {name: Counter(counts) for name, counts in tallies.items()},
            {int(run): seconds for run, seconds in clock_offsets.items()},
        )

    def _try_to_store(self, store: Callable[["_Write"], None]) -> None:
        """On a connection of its own, since ours must keep its snapshot."""
        if self._database.writable:
            with contextlib.suppress(DatabaseError, _SupersededError), Database(self._database.path) as own:
                store(_Write(own, self.index.edits))

    def _store_index(self, write: "_Write") -> None:
        with write.transaction() as connection:
            self.index.save(connection)

    def _store(self, write: "_Write", basis: Basis, derived: Derived) -> None:
        scan_id, writer = basis.scan.id, str(uuid.uuid4())
        ours = (derivations.c.scan_id == scan_id) & (derivations.c.writer == writer)
        with write.transaction() as connection:
            for table in (derivations, *_TABLES.values()):
                connection.execute(table.delete().where(table.c.scan_id == scan_id))
            connection.execute(derivations.insert().values(scan_id=scan_id, writer=writer, basis=basis.digest))
        for name, table in _TABLES.items():
            for rows in getattr(derived, name).iter_slices(_ROWS_A_COMMIT):
                values = _flat(rows)
                with write.transaction() as connection:
                    if not connection.execute(select(derivations).where(ours)).first():
                        raise _SupersededError
                    insert_flat(connection, table, rows.columns, values, scan_id=scan_id)
        accounts = {"tallies": derived.tallies, "clock_offsets": derived.clock_offsets}
        with write.transaction() as connection:
            connection.execute(derivations.update().where(ours).values(accounts=accounts))


class _SupersededError(Exception):
    """The logs were edited, or another reader has begun to store the same scan."""


class _Write:
    def __init__(self, database: Database, edits: int) -> None:
        self._database, self._edits = database, edits

    @contextlib.contextmanager
    def transaction(self) -> Iterator[Connection]:
        with self._database.write(READER_PATIENCE) as connection:
            if connection.execute(select(log_state.c.edits)).scalar() != self._edits:
                raise _SupersededError
            yield connection


def _flat(rows: pl.DataFrame) -> list[object]:
    """The rows as `insert_flat` takes them."""
    rows = rows.with_columns(pl.exclude(pl.String).cast(pl.Int64).fill_null(-1))
    values: list[object] = [None] * (rows.height * rows.width)
    for place, column in enumerate(rows):
        values[place :: rows.width] = column.to_list()
    return values
