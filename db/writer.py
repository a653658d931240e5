"""Stores a run's rows from a thread of its own, so that a slow disk never holds up packets."""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

from sqlalchemy import Executable, Table

from ..base.errors import IncompleteError
from .bulk import insert_flat
from .runs import update_run
from .store import LOCK_PATIENCE, Database, DatabaseError

log = logging.getLogger(__name__)

INTERVAL = 0.1
BACKLOG_ROWS = 200_000  # about 100 MB


class Batch(NamedTuple):
    values: list[object]  # new rows, flat
    counters: Mapping[str, int]
    checkpoint: Executable | None = None  # commits together with the rows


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
        self.failure: DatabaseError | None = None
        self._database, self._run_id = database, run_id
        self._table, self._columns = table, columns
        self._collect = collect
        self._backlog: list[object] = []
        self._saved: Mapping[str, int] | None = None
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
            lost = len(self._backlog) // len(self._columns) + self.dropped
            raise IncompleteError(f"{self.failure}; {lost:,} {self._table.name} were not stored")

    def _work(self) -> None:
        began = time.monotonic()
        while not self._stop.wait(max(0.005, began + INTERVAL - time.monotonic())):
            began = time.monotonic()
            self._flush(INTERVAL)

    def _flush(self, patience: float, closed: bool = False) -> None:
        began = time.monotonic()
        values, counters, checkpoint = self._collect()
        width = len(self._columns)
        room = BACKLOG_ROWS * width - len(self._backlog)
        if len(values) > room:
            self.dropped += (len(values) - room) // width
            del values[room:]
        self._backlog = self._backlog + values if self._backlog and values else self._backlog or values
        counters = {**counters, "rows_dropped": self.dropped}
        if self._backlog or counters != self._saved or checkpoint is not None or closed:
            rows = len(self._backlog) // width
            try:
                with self._database.write(patience) as connection:
                    insert_flat(connection, self._table, self._columns, self._backlog, run_id=self._run_id)
                    update_run(connection, self._run_id, rows, counters, closed)
                    if checkpoint is not None:
                        connection.execute(checkpoint)
            except DatabaseError as error:
                # Another writer's short turn is routine.
                if closed or (not self.failure and began - self.current_at > 5 * INTERVAL):
                    log.warning("%s; holding up to %s rows in memory", error, f"{BACKLOG_ROWS:,}")
                    self.failure = error
                return
            self.stored += rows
            self._backlog, self._saved = [], counters
        if self.failure:
            log.warning("%s: storing again; %s rows dropped so far", self._database.path, f"{self.dropped:,}")
        self.current_at, self.failure = began, None
