"""Joins databases. Scans, rounds and runs carry UUIDs, so merging again adds only what is new."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Table, func, select

from ..base.errors import InputError
from .schema.arrivals import arrivals
from .schema.captures import captures, clients, tallies
from .schema.channels import domains, rounds, servers
from .schema.runs import erasures, runs
from .schema.scans import JOURNAL, questions, replies, scans
from .store import Database, driver_of
from .targets import Targets

log = logging.getLogger(__name__)

_ROWS_OF = {"scan": replies, "serve": arrivals, "ingest": captures, "profile": questions}


def merge(sources: Sequence[Path], target: Path) -> Counter[str]:
    """Returns the rows added, by table. Each source commits whole or not at all."""
    for path in sources:  # a wrong name is found before anything is written
        Database(path, untouched=True).close()
    added: Counter[str] = Counter()
    with Database(target, create=True) as output:
        for path in sources:
            if not path.samefile(target):
                _merge_one(path, output, added)
    return added


def _merge_one(path: Path, output: Database, added: Counter[str]) -> None:
    with Database(path, untouched=True) as source, source.read() as theirs:
        with output.write() as ours:
            if uri := source.uri_to_attach():  # inside the transaction, which would otherwise lock the source too
                driver_of(ours).execute("ATTACH ? AS source", (uri,))
            _Merge(path, theirs, ours, added, is_attached=bool(uri)).run()
        if uri:
            driver_of(ours).execute("DETACH source")


class _Merge:
    def __init__(
        self, path: Path, theirs: Connection, ours: Connection, added: Counter[str], is_attached: bool
    ) -> None:
        self._path, self._theirs, self._ours, self._added = path, theirs, ours, added
        self._is_attached = is_attached

    def run(self) -> None:
        erased_here = {name for names in self._ours.execute(select(erasures.c.scans)).scalars() for name in names}
        scan_ids = {row["id"]: self._merge_scan(row) for row in self._all(scans) if row["uuid"] not in erased_here}
        if left_out := len(self._all(scans)) - len(scan_ids):
            log.info("%s: leaving out %d scan(s) that were erased here", self._path, left_out)
        round_ids = {row["id"]: self._merge_round(row) for row in self._all(rounds)}
        shortened = self._merge_erasures()
        for run in self._all(runs):
            if run["scan_id"] not in (None, *scan_ids) or (run["command"] == "ingest" and self._counted_elsewhere(run)):
                continue
            run["scan_id"], run["round_id"] = scan_ids.get(run["scan_id"]), round_ids.get(run["round_id"])
            self._merge_run(run, run["uuid"] in shortened)

    def _merge_scan(self, row: dict[str, Any]) -> int:
        scan_id, before = self._adopt(scans, row, progress="position")
        theirs = Targets.read(self._theirs, row["id"])
        if before is None:
            theirs.store(self._ours, scan_id)
            self._added["scan_targets"] += 1
        elif theirs.holes:  # their opt-outs no longer name those addresses, so ours must lose them as targets
            Targets.read(self._ours, scan_id).with_holes(theirs.holes).store(self._ours, scan_id)
        return scan_id

    def _merge_erasures(self) -> set[str]:
        """Returns the runs that lack rows in the source."""
        theirs = self._theirs.execute(select(erasures)).all()
        for row in theirs:
            self._ours.execute(erasures.insert().prefix_with("OR IGNORE"), row._asdict())
        return {name for row in theirs for name in row.runs}

    def _merge_run(self, run: dict[str, Any], is_shortened: bool) -> None:
        run_id, before = self._adopt(runs, run, progress="commits")
        if run["scan_id"] and (before is None or run["commits"] > before["commits"]):
            for table in JOURNAL:
                self._replace(table, "run_id", run["id"], run_id)
        held = before["stored"] if before else 0
        if run["stored"] <= held or run["command"] not in _ROWS_OF:
            return
        if held and is_shortened:
            cause = "rows were erased from a run that is here in part, so its new ones cannot be found"
            raise InputError(self._path, f"{cause}; merge into a new file")
        self._copy(_ROWS_OF[run["command"]], "run_id", run["id"], run_id, skip=held)
        if run["command"] == "ingest":
            self._replace_tallies(run["id"], run_id)

    def _merge_round(self, row: dict[str, Any]) -> int:
        """The copy that got further replaces the other, so that a domain's rows all come from one visit."""
        round_id, before = self._adopt(rounds, row, progress="done")
        if before is None or row["done"] > before["done"]:
            for table in (domains, servers):
                self._replace(table, "round_id", row["id"], round_id)
        return round_id

    def _counted_elsewhere(self, run: dict[str, Any]) -> bool:
        """Whether other runs of ours hold all its captures. Counts are sums, so part of a run cannot be left out."""
        others = select(captures).join(runs).where(runs.c.uuid != run["uuid"])
        known = self._ours.execute(others).all()
        digests = {(row.digest, row.port) for row in known}
        lengths = {(row.head, row.port): row.length for row in known}
        theirs = self._theirs.execute(select(captures).where(captures.c.run_id == run["id"])).all()
        repeats = [row for row in theirs if (row.digest, row.port) in digests]
        if repeats and len(repeats) == len(theirs):
            return True
        # A longer or shorter copy overlaps too, unless its own database knew the other and left that part out.
        own = {(row.head, row.port, row.length) for row in self._theirs.execute(select(captures))}
        repeats += [
            row for row in theirs if (key := (row.head, row.port)) in lengths and (*key, lengths[key]) not in own
        ]
        if repeats:
            raise InputError(
                self._path, f"{repeats[0].path} is counted in both databases; ingest the other files instead"
            )
        return False

    def _replace_tallies(self, their_run: int, our_run: int) -> None:
        stale = select(tallies.c.id).where(tallies.c.run_id == our_run)
        self._ours.execute(clients.delete().where(clients.c.tally_id.in_(stale)))
        self._ours.execute(tallies.delete().where(tallies.c.run_id == our_run))
        for tally in self._theirs.execute(select(tallies).where(tallies.c.run_id == their_run)).all():
            added = self._ours.execute(tallies.insert().values(run_id=our_run, source=tally.source, day=tally.day))
            self._copy(clients, "tally_id", tally.id, added.lastrowid)

    def _all(self, table: Table) -> list[dict[str, Any]]:
        return [row._asdict() for row in self._theirs.execute(select(table).order_by(table.c.id))]

    def _adopt(self, table: Table, row: dict[str, Any], progress: str) -> tuple[int, dict[str, Any] | None]:
        """Adds the row, or updates ours if theirs got further. Returns our id, and our row as it was."""
        values = {name: value for name, value in row.items() if name != "id"}
        before = self._ours.execute(select(table).where(table.c.uuid == row["uuid"])).first()
        if before is None:
            self._added[table.name] += 1
            return self._ours.execute(table.insert().values(values)).lastrowid, None
        if row[progress] > getattr(before, progress):
            self._ours.execute(table.update().where(table.c.id == before.id).values(values))
        return before.id, before._asdict()

    def _replace(self, table: Table, owner: str, their_id: int, our_id: int) -> None:
        self._added[table.name] -= self._ours.execute(table.delete().where(table.c[owner] == our_id)).rowcount
        self._copy(table, owner, their_id, our_id)

    def _copy(self, table: Table, owner: str, their_id: int, our_id: int, skip: int = 0) -> None:
        names = [column.name for column in table.c if column.name not in ("id", owner)]
        if self._is_attached and table in (arrivals, replies):  # where an older file shows only the columns that it has
            stored = {row[1] for row in driver_of(self._ours).execute(f"PRAGMA source.table_info({table.name})")}
            names = [name for name in names if name in stored]
        order = ", ".join(column.name for column in table.primary_key)
        listed, values, ours = ", ".join(names), (our_id, their_id, skip), driver_of(self._ours)
        rows = f"SELECT ?, {listed} FROM {{}} WHERE {owner} = ? {{}} ORDER BY {order} LIMIT -1 OFFSET ?"
        insert = f"INSERT INTO main.{table.name} ({owner}, {listed})"
        if self._is_attached and table in (arrivals, replies):
            # The attached file has a later snapshot than `theirs`. A log only grows, so its last id brings it back.
            last = self._theirs.execute(select(func.max(table.c.id))).scalar() or 0
            copied = ours.execute(f"{insert} {rows.format(f'source.{table.name}', f'AND id <= {last}')}", values)
        else:
            theirs = driver_of(self._theirs).execute(rows.format(table.name, ""), values)
            copied = ours.executemany(f"{insert} VALUES ({', '.join('?' * (len(names) + 1))})", theirs)
        self._added[table.name] += copied.rowcount
