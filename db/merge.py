"""Joins databases. The result is the union of their rows, less what any of them has erased, whatever their order.

Scans, rounds and runs carry UUIDs, so merging again adds only what is new.
"""

import logging
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Table, func, select

from ..base.errors import InputError
from .erasing import LOGS, discard_derived
from .forget import clear_free_pages
from .log_copies import LogCopy, surpluses
from .merge_erasures import ErasureMerge
from .opt_outs import merge_lists
from .runs import is_live, runs_of
from .schema.arrivals import arrivals
from .schema.captures import captures, clients, tallies
from .schema.channels import domains, rounds, servers
from .schema.runs import faults, runs
from .schema.scans import OF_A_SCANS_RUNS, replies, scans
from .store import Database, driver_of
from .surveys import all_profiles, all_surveys
from .targets import Targets
from .turns import set_turns

log = logging.getLogger(__name__)


def merge(sources: Sequence[Path], target: Path) -> Counter[str]:
    """Returns the rows added, by table. Each source commits whole or not at all."""
    their_runs: set[str] = set()
    for path in sources:  # a wrong name is found before anything is written
        with Database(path, untouched=True) as source, source.read() as theirs:
            if not (target.exists() and path.samefile(target)):
                their_runs.update(theirs.execute(select(runs.c.uuid)).scalars())
    added, erased = Counter[str](), Counter[str]()
    with Database(target, create=True) as output:
        with output.read() as ours:
            own_runs = [run for run in ours.execute(select(runs)) if run.uuid not in their_runs]
        running_scans = [run.scan_id for run in own_runs if run.scan_id and is_live(run)]
        try:
            for path in sources:
                if not path.samefile(target):
                    erased += _merge_one(path, output, added, running_scans)
        finally:
            if erased:
                clear_free_pages(output)
        set_turns(output)
        with output.read() as ours:
            _warn_of_lone_profiles(ours)
    return added


def _merge_one(path: Path, output: Database, added: Counter[str], running_scans: Collection[int]) -> Counter[str]:
    """Returns the rows that were erased on the way."""
    with Database(path, untouched=True) as source, source.read() as theirs:
        with output.write() as ours:
            if uri := source.uri_to_attach():  # inside the transaction, which would otherwise lock the source too
                driver_of(ours).execute("ATTACH ? AS source", (uri,))
            erasures = ErasureMerge(path, theirs, ours)
            erasures.before_copying(running_scans)
            copied_runs = _Merge(path, theirs, ours, added, erasures, is_attached=bool(uri)).run()
            erasures.after_copying(copied_runs)
        if uri:
            driver_of(ours).execute("DETACH source")
    added.subtract(erasures.kept_out)
    return erasures.removed + erasures.kept_out


def _warn_of_lone_profiles(connection: Connection) -> None:
    of_surveys = all_profiles(connection, all_surveys(connection))
    for profile in (profile for profile in all_profiles(connection) if profile not in of_surveys):
        log.warning("scan %d is a profile of survey %s, which is not here", profile.id, profile.survey)


class _Merge:
    def __init__(
        self,
        path: Path,
        theirs: Connection,
        ours: Connection,
        added: Counter[str],
        erasures: ErasureMerge,
        is_attached: bool,
    ) -> None:
        self._path, self._theirs, self._ours, self._added = path, theirs, ours, added
        self._erasures, self._is_attached = erasures, is_attached
        self._copied_runs: set[int] = set()

    def run(self) -> set[int]:
        """Returns our ids of the runs that got anything."""
        self._added["opt_outs"] += merge_lists(self._theirs, self._ours)
        scan_ids = {}
        for row in self._all(scans):
            if row["uuid"] in self._erasures.erased_scans:
                log.warning("%s: leaving out its scan %d, which was erased from this database", self._path, row["id"])
            else:
                scan_ids[row["id"]] = self._merge_scan(row)
        round_ids = {row["id"]: self._merge_round(row) for row in self._all(rounds)}
        for run in self._all(runs):
            if run["scan_id"] not in (None, *scan_ids) or (run["command"] == "ingest" and self._counted_elsewhere(run)):
                continue
            run["scan_id"], run["round_id"] = scan_ids.get(run["scan_id"]), round_ids.get(run["round_id"])
            self._merge_run(run)
        return self._copied_runs

    def _merge_scan(self, row: dict[str, Any]) -> int:
        del row["turn"]
        scan_id, before = self._adopt(scans, row, progress="position")
        theirs = Targets.read(self._theirs, row["id"])
        if before is None:
            theirs.store(self._ours, scan_id)
            self._added["scan_targets"] += 1
            return scan_id
        if theirs.holes:  # their opt-outs no longer name those addresses, so ours must lose them as targets
            Targets.read(self._ours, scan_id).with_holes(theirs.holes).store(self._ours, scan_id)
        # A scan that goes back has a lower position later, so its runs tell which copy is the later one.
        here, there = _commits(self._ours, scan_id), _commits(self._theirs, row["id"])
        if here < there or there < here:
            position = (row if here < there else before)["position"]
            self._ours.execute(scans.update().where(scans.c.id == scan_id).values(position=position))
        return scan_id

    def _merge_run(self, run: dict[str, Any]) -> None:
        run_id, before = self._adopt(runs, run, progress="commits")
        is_thinned = self._erasures.is_thinned_there(run) or self._erasures.is_thinned_here(before or run)
        self._ours.execute(runs.update().where(runs.c.id == run_id).values(is_thinned=is_thinned))
        is_further = before is None or run["commits"] > before["commits"]
        if is_further:
            self._copied_runs.add(run_id)
        if run["command"] == "ingest" and run["stored"] > (held := before["stored"] if before else 0):
            self._copy(captures, "run_id", run["id"], run_id, skip=held)
            self._replace_tallies(run["id"], run_id)
        for table in OF_A_SCANS_RUNS if run["scan_id"] else [arrivals, faults] * (run["command"] == "serve"):
            if table not in LOGS:
                if is_further:
                    self._replace(table, "run_id", run["id"], run_id)
            elif before and (is_thinned or self._erasures.may_lack_rows(run)):
                self._reconcile(table, run, before)
            elif is_further:
                self._copy(table, "run_id", run["id"], run_id, self._held(table, before), self._wanted(table))

    def _held(self, table: Table, our_run: dict[str, Any] | None) -> int:
        if our_run is None:
            return 0
        if table is arrivals:  # which saves reading through them
            return our_run["stored"]
        return self._ours.execute(select(func.count()).where(table.c.run_id == our_run["id"])).scalar_one()

    def _wanted(self, table: Table) -> str:
        return self._erasures.wanted_arrivals if table is arrivals else "1"

    def _reconcile(self, table: Table, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
        """For a log that has lost rows in either file, so that counting cannot tell which are new."""
        is_further, fills_gaps = theirs["commits"] > ours["commits"], self._erasures.is_thinned_here(ours)
        erases = self._erasures.is_erased_by_absence(theirs) and not self._erasures.is_thinned_there(theirs)
        if not (is_further or fills_gaps or erases):
            return
        only_ours, only_theirs = surpluses(
            LogCopy(self._ours, table, f"run_id = {ours['id']}"),
            LogCopy(self._theirs, table, f"run_id = {theirs['id']} AND {self._wanted(table)}"),
        )
        for ids in (only_theirs.earlier if fills_gaps else []) + (
            only_theirs.later if is_further or fills_gaps else []
        ):
            self._copy(table, "run_id", theirs["id"], ours["id"], where=f"id >= {ids.start} AND id < {ids.stop}")
            self._copied_runs.add(ours["id"])
        absent = only_ours.earlier + (only_ours.later if theirs["commits"] >= ours["commits"] else [])
        if erases and absent:
            for ids in absent:
                self._ours.execute(table.delete().where(table.c.id.between(ids.start, ids.stop - 1)))
            self._erasures.removed[table.name] += sum(map(len, absent))
            discard_derived(self._ours)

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

    def _copy(self, table: Table, owner: str, their_id: int, our_id: int, skip: int = 0, where: str = "1") -> None:
        names = [column.name for column in table.c if column.name not in ("id", owner)]
        if self._is_attached and table in (arrivals, replies):  # where an older file shows only the columns that it has
            stored = {row[1] for row in driver_of(self._ours).execute(f"PRAGMA source.table_info({table.name})")}
            names = [name for name in names if name in stored]
        order = ", ".join(column.name for column in table.primary_key)
        listed, values, ours = ", ".join(names), (our_id, their_id, skip), driver_of(self._ours)
        rows = f"SELECT ?, {listed} FROM {{}} WHERE {owner} = ? AND {where} {{}} ORDER BY {order} LIMIT -1 OFFSET ?"
        insert = f"INSERT INTO main.{table.name} ({owner}, {listed})"
        if self._is_attached and table in (arrivals, replies):
            # The attached file has a later snapshot than `theirs`. A log only grows, so its last id brings it back.
            last = self._theirs.execute(select(func.max(table.c.id))).scalar() or 0
            copied = ours.execute(f"{insert} {rows.format(f'source.{table.name}', f'AND id <= {last}')}", values)
        else:
            theirs = driver_of(self._theirs).execute(rows.format(table.name, ""), values)
            copied = ours.executemany(f"{insert} VALUES ({', '.join('?' * (len(names) + 1))})", theirs)
        self._added[table.name] += copied.rowcount


def _commits(connection: Connection, scan_id: int) -> Counter[str]:
    return Counter({run.uuid: run.commits + 1 for run in runs_of(connection, scan_id)})
