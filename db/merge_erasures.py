"""What `merge` does about erasures: each file's are carried out on the other's rows, unless that file has them too.

A row that was stored after an erasure is new data. It is spared with no look at any clock, since every file that holds
the row has got the erasure along with it.
"""

import logging
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, select

from ..base.errors import IncompleteError
from .columns import last_id
from .erasing import LOGS, Reach, ScanEraser, carry_out, erase
from .erasures import read_erasures
from .schema.runs import runs
from .schema.scans import scans
from .store import driver_of
from .surveys import survey_names

log = logging.getLogger(__name__)


class ErasureMerge:
    """Call `before_copying` and `after_copying` around the copying of the source's rows."""

    def __init__(self, path: Path, theirs: Connection, ours: Connection) -> None:
        self._path, self._source, self._connection = path, theirs, ours
        self._theirs, self._ours = read_erasures(theirs), read_erasures(ours)
        self.removed: Counter[str] = Counter()  # of the rows that were here
        self.kept_out: Counter[str] = Counter()  # of those that were copied
        self._last_ids: dict[str, int] = {}
        both = [*self._theirs.values(), *self._ours.values()]
        self._shortened = {name for erasure in both for name in erasure.runs}
        self._new = [e for e in self._theirs.values() if not e.is_local and e.uuid not in self._ours]
        in_force = [*self._ours.values(), *self._new]
        self.erased_scans = {name for erasure in in_force for name in erasure.scans}
        keys = {key for erasure in in_force for key in erasure.keys}
        keys.update(theirs.execute(select(scans.c.key).where(scans.c.uuid.in_(self.erased_scans))).scalars())
        self._erased_arrivals = ScanEraser(ours, (), keys)
        self.wanted_arrivals = f"NOT {self._erased_arrivals.own_arrival}" if keys else "1"

    def may_lack_rows(self, run: dict[str, Any]) -> bool:
        """In either file."""
        return run["uuid"] in self._shortened or (run["command"] == "serve" and bool(self.erased_scans))

    def is_thinned_there(self, run: dict[str, Any]) -> bool:
        """Whether the source's copy of its log may lack rows that were only removed to free space."""
        return bool(run["is_thinned"]) or any(e.is_local and run["uuid"] in e.runs for e in self._theirs.values())

    def is_thinned_here(self, run: dict[str, Any]) -> bool:
        """Likewise. A scan that was removed here stays out of any server's log that comes later."""
        return bool(run["is_thinned"]) or (run["command"] == "serve" and any(e.is_local for e in self._ours.values()))

    def is_erased_by_absence(self, run: dict[str, Any]) -> bool:
        """Whether only the rows that the source lacks tell what was erased from the run."""
        return any(e.lacks_addresses and run["uuid"] in e.runs for e in self._theirs.values())

    def before_copying(self, running_scans: Collection[int]) -> None:
        connection = self._connection
        if self._new and running_scans:
            raise IncompleteError(
                f"{self._path} brings an erasure, and scan {min(running_scans)} is running here; "
                "stop it, merge, and then --resume it"
            )
        self.removed += carry_out(connection, self._new)
        for erasure in (erasure for erasure in self._new if erasure.scans):
            names = survey_names(connection)
            for scan_id in connection.execute(select(scans.c.id).where(scans.c.uuid.in_(erasure.scans))).scalars():
                log.warning("%s: scan %d, of survey %s, was erased everywhere", self._path, scan_id, names[scan_id])
            self.removed += erase(connection, ScanEraser(connection, erasure.scans, erasure.keys), erasure)
        if connection.execute(select(runs.c.id)).first() and any(erasure.lacks_addresses for erasure in self._new):
            self._warn_of_old_erasure(self._path)
        self._last_ids = {table.name: last_id(connection, table) for table in LOGS}
        for each in (connection, self._source):
            self._erased_arrivals.prepare(driver_of(each))

    def after_copying(self, copied_runs: Collection[int]) -> None:
        connection = self._connection
        unknown_there = [erasure for erasure in self._ours.values() if erasure.uuid not in self._theirs]
        copied = [run for run in connection.execute(select(runs)).all() if run.id in copied_runs]
        if copied:
            self.kept_out += carry_out(connection, unknown_there, Reach(copied_runs, self._last_ids))
        for erasure in self._ours.values():
            erasure.take_in(self._theirs.get(erasure.uuid, erasure))
        for erasure in (*self._ours.values(), *self._new):
            erasure.store(connection)
        if any(e.lacks_addresses and any(run.started < e.time for run in copied) for e in unknown_there):
            self._warn_of_old_erasure("this database")
        if self.removed:
            log.warning("%s: carried out its erasures here, on %s", self._path, listed_rows(self.removed))
        if self.kept_out:
            log.warning(
                "%s still holds %s that were erased; run forget there too", self._path, listed_rows(self.kept_out)
            )

    @staticmethod
    def _warn_of_old_erasure(where: object) -> None:
        log.warning(
            "%s has an erasure by dnsurvey 1.1.0, which did not keep its addresses. Rows that only the other file "
            "held may still name them: run that forget again on the merged database.",
            where,
        )


def listed_rows(rows: Counter[str]) -> str:
    labels = {"targets": "targets (once for each scan)"}
    listed = (f"{count:,} {labels.get(table) or table.replace('_', ' ')}" for table, count in rows.items())
    return ", ".join(listed) or "nothing"
