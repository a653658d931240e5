"""Which captures are counted already, and the commit that adds more."""

import contextlib
import os
import time
from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection, select
from sqlalchemy.dialects.sqlite import insert

from ..base.errors import DnsurveyError, InputError
from ..db.bulk import insert_flat
from ..db.runs import begin_run, update_run
from ..db.schema.captures import captures, clients, tallies
from ..db.store import Database
from ..inputs.captures.reader import Capture, digest_of_start
from ..inputs.captures.sites import with_site
from .counting import CaptureFile, Counts, GroupCounts, combined

_COLUMNS = ("family", "high", "low", "udp", "cookie", "tcp", "first_minute", "last_minute")
_ADD = (
    "ON CONFLICT (tally_id, family, high, low) "
    "DO UPDATE SET udp = udp + excluded.udp, cookie = cookie + excluded.cookie, tcp = tcp + excluded.tcp, "
    "first_minute = min(first_minute, excluded.first_minute), last_minute = max(last_minute, excluded.last_minute)"
)
_ANY_PORT = 0  # stored for a log, so that an ingest for another port does not count it again
_SLICE = 20_000
_MAX_PENDING_ROWS = 3_000_000


class CountedCapture(NamedTuple):
    """A capture that is counted already."""

    path: str
    length: int
    digest: str


def path_text(path: Path) -> str:
    """The path as it is stored and shown, with bytes that are not UTF-8 escaped."""
    return os.fsencode(path).decode(errors="backslashreplace")


def _site_text(file: CaptureFile) -> str | None:
    return file.site and path_text(Path(file.site))


class Ledger:
    """The captures that are counted, in the database or about to be.

    Files wait a moment and commit together, since a commit rewrites most of a day's clients.
    """

    def __init__(self, database: Database, port: int, is_lab: bool = False) -> None:
        self._database, self._port, self._is_lab = database, port, is_lab
        self._run_id: int | None = None
        self._stamps: set[tuple[str, str | None]] = set()
        self._digests: dict[str, str] = {}
        self._relatives: defaultdict[str, list[CountedCapture]] = defaultdict(list)  # by head, and by path
        self._rows: list[dict[str, object]] = []
        self._counts: defaultdict[str, list[Counts]] = defaultdict(list)
        self._due = time.monotonic() + 2
        with database.read() as connection:
            for row in connection.execute(select(captures).where(captures.c.port.in_((port, _ANY_PORT)))):
                self._note(CountedCapture(row.path, row.length, row.digest), row.head, row.stamp)

    def _note(self, entry: CountedCapture, head: str, stamp: str | None) -> None:
        self._stamps.add((entry.path, stamp))
        self._digests[entry.digest] = entry.path
        self._relatives[head].append(entry)
        self._relatives[entry.path].append(entry)

    def unchanged(self, file: CaptureFile) -> bool:
        """Whether a file of this path, size and time of change is counted already."""
        return file.stamp is not None and (path_text(file.path), file.stamp) in self._stamps

    def holder(self, capture: Capture) -> str | None:
        """The path of a counted capture that holds all of this one."""
        if capture.digest in self._digests:
            return self._digests[capture.digest]
        for entry in self._relatives.get(capture.head, ()):
            if entry.length > capture.length:
                # If the longer file is gone, the same first packets are the only evidence.
                with contextlib.suppress(InputError):
                    if entry.path != "-" and digest_of_start(Path(entry.path), capture.length) != capture.digest:
                        continue
                return entry.path
        return None

    def possible_starts(self, file: CaptureFile, capture: Capture) -> dict[int, str]:
        """The digests, by length, of counted captures that this one may have grown from."""
        same_path = self._relatives.get(path_text(file.path), []) if file.stamp else []
        entries = self._relatives.get(capture.head, []) + same_path
        return {entry.length: entry.digest for entry in entries if entry.length < capture.length}

    def add(self, counted: GroupCounts) -> None:
        """Queues a group's counts, and commits if that is due."""
        for file, capture, masked, new_clients in counted.read:
            path = path_text(file.path)
            self._note(CountedCapture(path, capture.length, capture.digest), capture.head, file.stamp)
            row = {**asdict(capture), "path": path, "stamp": file.stamp, "source": file.source, "masked": masked}
            row |= {"site": _site_text(file), "new_clients": new_clients}
            row["fates"] = row.pop("packets")  # the column's name in the database
            row["port"] = _ANY_PORT if row.pop("any_port") else self._port
            self._rows.append(row)
        if counted.read:
            file = counted.read[0].file
            self._counts[with_site(file.source, _site_text(file))].append(counted.counts)
        pending = sum(len(part) for parts in self._counts.values() for part in parts)
        if time.monotonic() > self._due or pending > _MAX_PENDING_ROWS:
            self.commit()

    def commit(self, closed: bool = False) -> None:
        """Stores the waiting files and their counts in one transaction. `closed` ends the run."""
        if not self._rows and self._run_id is None:
            return
        began = time.monotonic()
        counts = {source: combined(parts) if parts[1:] else parts[0] for source, parts in self._counts.items()}
        with self._database.write() as connection:
            run_id = self._run_id or begin_run(connection, "ingest", {"port": self._port, "lab": self._is_lab})
            for row in self._rows:
                new = insert(captures).on_conflict_do_nothing()
                if not connection.execute(new, {**row, "run_id": run_id}).rowcount:
                    raise DnsurveyError(f"{row['path']}: another ingest has just counted it; run this one again")
            for source, rows in counts.items():
                _store(connection, run_id, source, rows)
            update_run(connection, run_id, len(self._rows), {}, closed)
        self._run_id = run_id
        self._rows.clear()
        self._counts.clear()
        self._due = time.monotonic() + max(2, 5 * (time.monotonic() - began))


def _store(connection: Connection, run_id: int, source: str, counts: Counts) -> None:
    days, starts = np.unique(counts["day"], return_index=True)
    matrix = counts.view(np.int64).reshape(len(counts), 1 + len(_COLUMNS))[:, 1:]
    for day, rows in zip(days.tolist(), np.split(matrix, starts[1:]), strict=False):
        key = {"run_id": run_id, "source": source, "day": day}
        connection.execute(insert(tallies).values(key).on_conflict_do_nothing())
        tally_id = connection.execute(select(tallies.c.id).filter_by(**key)).scalar_one()
        for at in range(0, len(rows), _SLICE):
            insert_flat(connection, clients, _COLUMNS, rows[at : at + _SLICE].ravel().tolist(), _ADD, tally_id=tally_id)
