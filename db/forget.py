"""`forget`: shows what an erasure would remove, carries it out, and clears the free pages that held it."""

import copy
import sqlite3
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, select

from ..base.errors import DnsurveyError, IncompleteError
from ..protocol.addresses import Network
from .erasing import LOGS, AddressEraser, Eraser, ScanEraser, erase
from .erasures import Erasure
from .runs import is_live
from .schema.runs import runs
from .store import Database
from .surveys import all_profiles, all_surveys, chosen_surveys


class Preview(NamedTuple):
    erasure: Erasure  # with the runs and scan numbers that would lose rows
    rows: Counter[str]


def erasure_of_scans(connection: Connection, ids: Sequence[int], everywhere: bool) -> tuple[Erasure, list[str]]:
    """With remarks on what is left of those scans' surveys, and on their profiles, which hold the same addresses."""
    chosen, remarks = [scan for scan in all_profiles(connection) if scan.id in ids], []
    if rest := set(ids) - {scan.id for scan in chosen}:
        chosen += [scan for survey in chosen_surveys(connection, ids=list(rest)) for scan in survey.scans]
    surveys = [survey for survey in all_surveys(connection) if any(scan.id in ids for scan in survey.scans)]
    for survey in surveys:
        if not (is_whole := all(scan.id in ids for scan in survey.scans)):
            remarks.append(f"The figures of {survey.name} will change, since only its other scans stay.")
        for profile in (scan for scan in all_profiles(connection, [survey]) if scan.id not in ids):
            chosen += [profile] * is_whole
            fate = "goes with it" if is_whole else "stays with the survey's other scans; name it too, to erase it"
            remarks.append(f"Scan {profile.id}, a profile of {survey.name} with the same addresses, {fate}.")
    uuids, keys, names = [s.uuid for s in chosen], [s.key for s in chosen], [survey.name for survey in surveys]
    return Erasure(scans=uuids, keys=keys, surveys=names, is_local=not everywhere), remarks


def preview(database: Database, erasure: Erasure) -> Preview:
    with database.read() as connection:
        _refuse_beside_a_scan(connection)
        record = copy.deepcopy(erasure)
        return Preview(record, erase(connection, _eraser(connection, record), record, apply=False))


def as_if_erased(prefixes: Sequence[Network]) -> Callable[[sqlite3.Connection], None]:
    """A set-up for a Database's connections, under which the logs lack these addresses and nothing is derived yet."""
    eraser = AddressEraser(prefixes)

    def show(driver: sqlite3.Connection) -> None:
        eraser.prepare(driver)
        driver.execute("PRAGMA temp_store = MEMORY")
        hidden = {"derivations": "1", "log_state": "1"}
        hidden |= {e.table: e.where for e in eraser.edits() if not e.change and e.table in [log.name for log in LOGS]}
        for table, where in hidden.items():
            driver.execute(f"CREATE TEMP VIEW {table} AS SELECT * FROM main.{table} WHERE ({where}) IS NOT TRUE")

    return show


def forget(database: Database, erasure: Erasure) -> Counter[str]:
    """Returns what was removed, by table. It is removed whole or not at all."""
    with database.write() as connection:
        _refuse_beside_a_scan(connection)
        removed = erase(connection, _eraser(connection, erasure), erasure)
        erasure.store(connection)  # even if this file held nothing, since another may
    clear_free_pages(database)
    return removed


def clear_free_pages(database: Database) -> None:
    try:
        database.compact()
    except DnsurveyError as error:
        raise IncompleteError(f"{error}; the rows are gone, but run forget again to clear the free pages") from None


def _eraser(connection: Connection, erasure: Erasure) -> Eraser:
    return ScanEraser(connection, erasure.scans, erasure.keys) if erasure.scans else AddressEraser(erasure.prefixes)


def _refuse_beside_a_scan(connection: Connection) -> None:
    for run in connection.execute(select(runs).where(runs.c.scan_id.is_not(None))).all():
        if is_live(run):
            raise DnsurveyError(f"scan {run.scan_id} is running; stop it, forget, and then --resume it")
