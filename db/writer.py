"""Stores a run's rows from a thread of its own, so that a slow disk never holds up packets."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

from sqlalchemy import Connection, Table

from ..base.errors import IncompleteError
from .bulk import insert_flat
from .runs import HEARTBEAT, update_run
from .store import LOCK_PATIENCE, Database, DatabaseError

log = logging.getLogger(__name__)

INTERVAL = 0.1
BACKLOG_ROWS = 200_000  # about 100 MB


class Batch(NamedTuple):
    """What a run has to store since the last one."""

    values: list[object]  # new rows, flat
    counters: Mapping[str, int]
    checkpoint: Callable[[Connection], object] | None = None  # commits together with the rows
    on_stored: Callable[[], object] = lambda: None


class BackgroundWriter:
    """Calls `collect` every INTERVAL. Rows wait while the database fails; past a bound they are counted and dropped."""

    def __init__(
        self,
        database: Database,
        run_id: int,
        table: Table,
        columns: Sequence[str],
        collect: Callable[[], Batch],
    ) -> None:
        self.stored = 0
        self.dropped = 0
        self.current_at = time.monotonic()  # the database holds everything up to this moment
        self.failure: str | None = None
        self._database, self._run_id = database, run_id
        self._table, self._columns = table, columns
        self._collect = collect
        self._backlog: list[object] = []
        self._counters: Mapping[str, int] = {}
        self._errors = 0  # other than a full disk or a lock
        self._written_at = 0.0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._work, name="writer")

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self._flush(LOCK_PATIENCE, closed=True)
        if self.failure:
            self.dropped += len(self._backlog) // len(self._columns)
            self._backlog = []
            with contextlib.suppress(Exception):  # the run's own row may still take the count
                self._store(LOCK_PATIENCE / 10, Batch([], self._counters), closed=True)
            raise IncompleteError(f"{self.failure}; {self.dropped:,} {self._table.name} were not stored")

    def _work(self) -> None:
        began = time.monotonic()
        while not self._stop.wait(max(0.005, began + INTERVAL - time.monotonic())):
            began = time.monotonic()
            self._flush(INTERVAL)

    def _flush(self, patience: float, closed: bool = False) -> None:
        began = time.monotonic()
        try:
            batch = self._collect()
            self._hold(batch.values)
            changed = self._backlog or batch.counters != self._counters or batch.checkpoint is not None
            self._counters = batch.counters
            if changed or closed or self.failure or began - self._written_at > HEARTBEAT:
                self._store(patience, batch, closed)
        except Exception as error:  # whatever it is, this thread must live to count the loss
            self._errors += not isinstance(error, DatabaseError)
            # Another writer's short turn is routine.
            if closed or (not self.failure and began - self.current_at > 5 * INTERVAL):
                cause = f"{self._database.path}: cannot store: {str(error).partition(chr(10))[0]}"
                self.failure = str(error) if isinstance(error, DatabaseError) else cause
                log.warning("%s; holding up to %s rows in memory", self.failure, f"{BACKLOG_ROWS:,}")
            return
        if self.failure:
            log.warning("%s: storing again; %s rows dropped so far", self._database.path, f"{self.dropped:,}")
        self.current_at, self.failure = began, None

    def _hold(self, values: list[object]) -> None:
        width = len(self._columns)
        room = BACKLOG_ROWS * width - len(self._backlog)
        if len(values) > room:
            self.dropped += (len(values) - room) // width
            del values[room:]
        self._backlog = self._backlog + values if self._backlog and values else self._backlog or values

    def _store(self, patience: float, batch: Batch, closed: bool) -> None:
        rows = len(self._backlog) // len(self._columns)
        counters = {**batch.counters, "rows_dropped": self.dropped}
        if self._errors:
            counters["writer_errors"] = self._errors
        with self._database.write(patience) as connection:
            if rows:
                insert_flat(connection, self._table, self._columns, self._backlog, run_id=self._run_id)
            update_run(connection, self._run_id, rows, counters, closed)
            if batch.checkpoint is not None:
                batch.checkpoint(connection)
        batch.on_stored()
        self.stored += rows
        self._backlog, self._written_at = [], time.monotonic()
