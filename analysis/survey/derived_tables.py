"""Keeps each scan's derived rows in the database, and hands them out only while they match the logs and the rules.

Where the file is read-only, busy or full, the rows just stay in memory.
"""

import contextlib
import hashlib
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl
from sqlalchemy import Connection, Row, select

from ...db.bulk import insert_flat
from ...db.code import code_digest
from ...db.log_index import LogIndex, Span, read_log_index
from ...db.runs import answer_prefix_of, runs_of, serves
from ...db.scans import journal_of
from ...db.schema.derived import DERIVED, FOR_SQL, derivations, frames, log_state
from ...db.schema.runs import runs
from ...db.schema.scans import repeats, scans
from ...db.store import READER_PATIENCE, Database, DatabaseError
from ...protocol.probe import ProbeKey
from .derive import Basis, derive
from .derived import SCHEMAS, Derived, listed
from .steps import COUNTED

_TABLES = {table.name: table for table in FOR_SQL}
_ROWS_A_COMMIT = 100_000  # so that a scan or a server beside us never waits long


def rules_digest() -> str:
    """Changes with any code that the derived rows depend on."""
    return code_digest("analysis.survey", "db", "protocol")


class DerivedTables:
    """The derived rows as of `connection`'s snapshot of `database`."""

    def __init__(self, database: Database, connection: Connection) -> None:
        self._database, self._connection = database, connection
        self.index: LogIndex = read_log_index(connection)
        self._scans: dict[int, list[Row[Any]]] = {}  # by their number
        for scan in connection.execute(select(scans)):
            self._scans.setdefault(ProbeKey(scan.key).number, []).append(scan)
        servers = select(runs).where(runs.c.command == "serve").order_by(runs.c.started, runs.c.uuid)
        self.servers = connection.execute(servers).all()
        self.clock_offsets: dict[int, dict[int, float]] = {}  # of each scan that has been handed out
        self._fresh: dict[int, _Packed] = {}  # by scan: derived since the snapshot began, which cannot see it stored
        self._bases: dict[int, Basis] = {}
        if not self.index.is_stored:
            self._try_to_store(self._store_index)

    def of(self, scan: Row[Any]) -> Derived:
        if not (accounts := self._accounts(basis := self._basis_of(scan))):
            return self._derive(basis)
        self.clock_offsets[scan.id] = {int(run): seconds for run, seconds in accounts["clock_offsets"].items()}
        return Derived(
            **self._frames(scan.id, SCHEMAS),
            tallies={name: Counter(counts) for name, counts in accounts["tallies"].items()},
            clock_offsets=self.clock_offsets[scan.id],
        )

    def responders_of(self, scan: Row[Any]) -> pl.Series:
        """Only their addresses."""
        if not self._accounts(self._basis_of(scan)):
            return self.of(scan).responders["address"]
        return self._frames(scan.id, {"responders": {"address": pl.UInt32}})["responders"]["address"]

    def _accounts(self, basis: Basis) -> dict[str, Any] | None:
        if basis.scan.id in self._fresh:
            return self._fresh[basis.scan.id].accounts
        stored = self._connection.execute(select(derivations).where(derivations.c.scan_id == basis.scan.id)).first()
        return stored.accounts if stored and stored.basis == basis.digest else None

    def _frames(self, scan_id: int, schemas: Mapping[str, Any]) -> dict[str, pl.DataFrame]:
        if fresh := self._fresh.get(scan_id):
            slices = [(name, packed) for name in schemas for packed in fresh.slices[name]]
        else:
            wanted = select(frames.c.name, frames.c.rows).where(frames.c.scan_id == scan_id, frames.c.name.in_(schemas))
            slices = self._connection.execute(wanted.order_by("name", "number")).all()
        parts = {name: [pl.DataFrame(schema=schema)] for name, schema in schemas.items()}
        unpacked = pl.collect_all(pl.scan_ipc(packed).select(*schemas[name]) for name, packed in slices)
        for (name, _), rows in zip(slices, unpacked, strict=True):
            parts[name].append(rows)
        return {name: pl.concat(own, rechunk=True) for name, own in parts.items()}

    def _derive(self, basis: Basis) -> Derived:
        derived = derive(self._connection, basis)
        slices = {
            name: [rows.cast(schema).write_ipc(None, compression="lz4").getvalue() for rows in _slices(derived, name)]
            for name, schema in SCHEMAS.items()
        }
        packed = _Packed(slices, {"tallies": derived.tallies, "clock_offsets": derived.clock_offsets})
        self._fresh[basis.scan.id], self.clock_offsets[basis.scan.id] = packed, derived.clock_offsets
        self._try_to_store(lambda write: self._store(write, basis, derived, packed))
        return derived

    def forged_challenges(self, scans: Sequence[Row[Any]]) -> int:
        """The queries for these scans' challenges that a server took for forged."""
        numbers = {ProbeKey(scan.key).number for scan in scans}
        return sum(span.rows for number, span in self.index.forged.items() if number in numbers)

    def steps_of_no_scan(self) -> int:
        """The steps whose names carry a scan number that no scan in the database has."""
        return sum(span.rows for number, span in self.index.steps.items() if number not in self._scans)

    def _basis_of(self, scan: Row[Any]) -> Basis:
        if scan.id not in self._bases:
            self._bases[scan.id] = self._basis(scan)
        return self._bases[scan.id]

    def _basis(self, scan: Row[Any]) -> Basis:
        number, replies = ProbeKey(scan.key).number, Span()
        siblings = [other for other in self._scans[number] if other.id != scan.id]
        for run in runs_of(self._connection, scan.id):
            replies |= self.index.replies.get(run.id, Span())
        steps = self.index.steps.get(number, Span())
        prefixes = sorted({answer_prefix_of(run) for run in self.servers if serves(run, scan.zone)})
        keys = [one.key for one in (scan, *siblings)]
        repeated = sum(row.packets for row in journal_of(self._connection, repeats, scan.id))
        facts = (rules_digest(), self.index.edits, replies.rows, steps.rows, repeated, scan.position, prefixes, keys)
        digest = hashlib.sha256(repr(facts).encode()).hexdigest()
        return Basis(
            scan, siblings, [run.id for run in self.servers], replies.ids, steps.ids, replies.rows + steps.rows, digest
        )

    def _try_to_store(self, store: Callable[["_Write"], None]) -> None:
        """On a connection of its own, since ours must keep its snapshot."""
        if self._database.writable:
            with contextlib.suppress(DatabaseError, _SupersededError), Database(self._database.path) as own:
                store(_Write(own, self.index.edits))

    def _store_index(self, write: "_Write") -> None:
        with write.transaction() as connection:
            self.index.save(connection)

    def _store(self, write: "_Write", basis: Basis, derived: Derived, packed: "_Packed") -> None:
        scan_id, writer = basis.scan.id, str(uuid.uuid4())
        ours = (derivations.c.scan_id == scan_id) & (derivations.c.writer == writer)
        with write.transaction() as connection:
            for table in DERIVED:
                connection.execute(table.delete().where(table.c.scan_id == scan_id))
            connection.execute(derivations.insert().values(scan_id=scan_id, writer=writer, basis=basis.digest))

        @contextlib.contextmanager
        def while_ours() -> Iterator[Connection]:
            with write.transaction() as connection:
                if not connection.execute(select(derivations).where(ours)).first():
                    raise _SupersededError
                yield connection

        for name, slices in packed.slices.items():
            for number, data in enumerate(slices):
                with while_ours() as connection:
                    connection.execute(frames.insert().values(scan_id=scan_id, name=name, number=number, rows=data))
        for name, rows in _for_sql(derived):
            values = _flat(rows)
            with while_ours() as connection:
                insert_flat(connection, _TABLES[name], rows.columns, values, scan_id=scan_id)
        with write.transaction() as connection:
            connection.execute(derivations.update().where(ours).values(accounts=packed.accounts))


class _Packed(NamedTuple):
    slices: dict[str, list[bytes]]  # by frame
    accounts: dict[str, Any]


def _slices(derived: Derived, name: str) -> Iterator[pl.DataFrame]:
    return getattr(derived, name).iter_slices(_ROWS_A_COMMIT)


def _for_sql(derived: Derived) -> Iterator[tuple[str, pl.DataFrame]]:
    """The tables' rows, in slices."""
    for name in ("resolvers", "further_chains", "onlookers"):
        yield from ((name, rows) for rows in _slices(derived, name))
    requesters = derived.sources.select("address", *COUNTED).drop_nulls()
    yield from (("requesters", rows) for rows in requesters.iter_slices(_ROWS_A_COMMIT))
    for rows in derived.chains.with_row_index("id").iter_slices(_ROWS_A_COMMIT):
        egress = listed(rows["egress"].to_numpy(), rows["size"].to_numpy(), derived.sources["address"])
        yield "chains", rows.select("id", egress.list.join(" "), "exhausted")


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
    rows = rows.with_columns(pl.exclude(pl.String).cast(pl.Int64))
    values: list[object] = [None] * (rows.height * rows.width)
    for place, column in enumerate(rows):
        values[place :: rows.width] = column.to_list()
    return values
