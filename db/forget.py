"""Erases what is stored about some addresses, or about whole scans, and then the free pages that held it."""

import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection, Row, select

from ..base.errors import DnsurveyError, IncompleteError
from ..protocol.address_set import AddressSet
from ..protocol.addresses import Network
from ..protocol.probe import ProbeKey
from .log_index import SCAN_NUMBER
from .mentions import Mentions
from .runs import is_live
from .schema.derived import DERIVED, log_state
from .schema.runs import erasures, runs
from .schema.scans import OF_A_SCANS_RUNS, exclusions, scans
from .store import Database, driver_of
from .surveys import all_profiles, all_surveys, chosen_surveys
from .targets import Targets


class Edit(NamedTuple):
    """Rows to delete or, with `change`, rows about someone else in which one cell is blanked."""

    table: str
    where: str
    change: str | None = None

    def count(self, connection: Connection) -> int:
        return driver_of(connection).execute(f"SELECT count(*) FROM {self.table} WHERE {self.where}").fetchone()[0]

    def apply(self, connection: Connection) -> int:
        action = f"UPDATE {self.table} SET {self.change}" if self.change else f"DELETE FROM {self.table}"
        return driver_of(connection).execute(f"{action} WHERE {self.where}").rowcount


class AddressErasure:
    def __init__(self, connection: Connection, prefixes: Sequence[Network]) -> None:
        self.scans: list[Row[Any]] = []
        self.remarks: list[str] = []
        self._mentions = mentions = Mentions(prefixes)
        for test in ("is_address", "in_text", "in_name", "in_payload"):
            driver_of(connection).create_function(test, 1, getattr(mentions, test))

    def edits(self) -> list[Edit]:
        """No row is both deleted and blanked."""
        target, source = self._among("target"), self._among("source")
        own_arrival = f"({target} OR is_address(source) OR (target IS NULL AND in_name(qname)))"
        own_reply = f"({target} OR (target IS NULL AND {source}))"
        in_payload = "(payload IS NOT NULL AND in_payload(payload))"
        blank_reply = f"source = source * NOT {source}, payload = CASE WHEN NOT {in_payload} THEN payload END"
        has_subnet = "client_subnet IS NOT NULL AND is_address(client_subnet)"
        return [
            Edit("arrivals", own_arrival),
            Edit("arrivals", f"{has_subnet} AND NOT {own_arrival}", "client_subnet = NULL"),
            Edit("replies", own_reply),
            Edit("replies", f"({source} OR {in_payload}) AND NOT {own_reply}", blank_reply),
            Edit("questions", target),
            Edit("servers", "is_address(address)"),
            Edit("servers", "in_text(answer) AND NOT is_address(address)", "answer = NULL"),
            Edit("servers", "in_text(alias) AND NOT is_address(address)", "alias = NULL"),
            Edit("clients", " OR ".join([f"(family = 4 AND {self._among('high')})", *self._ipv6_clients()])),
        ]

    def _among(self, column: str) -> str:
        ipv4 = self._mentions.ipv4
        spans = [f"{column} BETWEEN {first} AND {last}" for first, last in zip(ipv4.firsts, ipv4.lasts, strict=True)]
        return f"({column} IS NOT NULL AND {_any_of(spans)})"

    def _ipv6_clients(self) -> Iterator[str]:
        for first, last in self._mentions.ipv6:
            masks = (first ^ last ^ 2**128 - 1).to_bytes(16)
            high, low, high_mask, low_mask = np.frombuffer(first.to_bytes(16) + masks, ">i8").tolist()
            yield f"(family = 6 AND high & {high_mask} = {high} AND low & {low_mask} = {low})"

    def others(self, connection: Connection, apply: bool) -> Counter[str]:
        """The addresses that leave the scans' own lists. No scan here can probe them again, so no opt-out is lifted."""
        counts: Counter[str] = Counter()
        erased = self._mentions.ipv4
        for scan_id in connection.execute(select(scans.c.id)).scalars().all():
            before = Targets.read(connection, scan_id)
            after = before.without(erased)
            counts["targets"] += len(before.allowed) - len(after.allowed)
            if apply:
                after.store(connection, scan_id)
        for row in connection.execute(select(exclusions)).all():
            addresses = AddressSet.from_bytes(row.addresses)
            counts["opt-outs"] += len(addresses & erased)
            if apply:
                own = exclusions.update().where(exclusions.c.run_id == row.run_id, exclusions.c.number == row.number)
                connection.execute(own.values(addresses=(addresses - erased).to_bytes()))
        for run in connection.execute(select(runs)).all():
            if (kept := self._without(run.parameters)) != run.parameters:
                counts["recorded options"] += 1
                if apply:
                    connection.execute(runs.update().where(runs.c.id == run.id).values(parameters=kept))
        return counts

    def _without(self, parameters: dict[str, Any]) -> dict[str, Any]:
        def kept(value: Any) -> Any:
            if isinstance(value, list):
                return [item for item in value if not self._mentions.in_text(str(item))]
            return value

        named = {name: kept(value) for name, value in parameters.items()}
        return named | {"resolver": None} if self._mentions.in_text(str(named.get("resolver"))) else named


def _any_of(conditions: list[str]) -> str:
    """In halves, since SQLite limits an expression's depth."""
    if len(conditions) < 2:
        return conditions[0] if conditions else "0"
    middle = len(conditions) // 2
    return f"({_any_of(conditions[:middle])} OR {_any_of(conditions[middle:])})"


class ScanErasure:
    def __init__(self, connection: Connection, ids: Sequence[int]) -> None:
        self.scans = [scan for scan in all_profiles(connection) if scan.id in ids]
        if rest := set(ids) - {scan.id for scan in self.scans}:
            self.scans += [scan for survey in chosen_surveys(connection, ids=list(rest)) for scan in survey.scans]
        surveys = all_surveys(connection)
        self.remarks = []
        for survey in (survey for survey in surveys if any(scan.id in ids for scan in survey.scans)):
            is_whole = all(scan.id in ids for scan in survey.scans)
            for profile in (scan for scan in all_profiles(connection, [survey]) if scan.id not in ids):
                self.scans += [profile] * is_whole
                fate = "goes with it" if is_whole else "stays with the survey's other scans; name it too, to erase it"
                self.remarks.append(f"Scan {profile.id}, a profile of {survey.name} with the same addresses, {fate}.")
        ids = [scan.id for scan in self.scans]
        others = [ProbeKey(row.key) for row in connection.execute(select(scans).where(scans.c.id.not_in(ids)))]
        self._numbers = {ProbeKey(scan.key).number for scan in self.scans}
        self._siblings = [key for key in others if key.number in self._numbers]
        driver_of(connection).create_function("is_a_siblings", 2, self._is_a_siblings)

    def _is_a_siblings(self, target: int, tag: int) -> bool:
        """Two scans may share a scan number, and then only their keys tell their names apart."""
        name = np.array([target], np.uint32), np.array([tag], np.uint64)
        return any(key.attempts(*name)[0] >= 0 for key in self._siblings)

    def edits(self) -> list[Edit]:
        ids = ", ".join(str(scan.id) for scan in self.scans)
        own = f"run_id IN (SELECT id FROM runs WHERE scan_id IN ({ids}))"
        named = f"{SCAN_NUMBER} IN ({', '.join(map(str, self._numbers))})"
        return [
            Edit("arrivals", named + " AND NOT is_a_siblings(target, tag)" * bool(self._siblings)),
            *(Edit(table.name, own) for table in OF_A_SCANS_RUNS),
            *(Edit(table, f"scan_id IN ({ids})") for table in ("scan_targets", "runs")),
            Edit("scans", f"id IN ({ids})"),
        ]

    def others(self, connection: Connection, apply: bool) -> Counter[str]:
        return Counter()


Erasure = AddressErasure | ScanErasure


def forget(
    database: Database, plan: Callable[[Connection], Erasure], agreed: Callable[[Counter[str], list[str]], bool]
) -> Counter[str] | None:
    """Returns what was removed, by table, or None if the user declined. It is removed whole or not at all."""
    with database.read() as connection:
        _refuse_beside_a_scan(connection)
        erasure = plan(connection)
        found = erasure.others(connection, apply=False)
        for edit in erasure.edits():
            found[edit.table] += edit.count(connection)
    if not agreed(+found, erasure.remarks):
        return None
    with database.write() as connection:
        _refuse_beside_a_scan(connection)
        removed = _erase(connection, plan(connection))
    try:
        database.compact()
    except DnsurveyError as error:
        raise IncompleteError(f"{error}; the rows are gone, but run forget again to clear the free pages") from None
    return removed


def _refuse_beside_a_scan(connection: Connection) -> None:
    for run in connection.execute(select(runs).where(runs.c.scan_id.is_not(None))).all():
        if is_live(run):
            raise DnsurveyError(f"scan {run.scan_id} is running; stop it, forget, and then --resume it")


def _erase(connection: Connection, erasure: Erasure) -> Counter[str]:
    removed, shortened = erasure.others(connection, apply=True), set()
    for edit in erasure.edits():
        if edit.table in ("arrivals", "replies", "questions") and not edit.change:
            own = f"SELECT uuid FROM runs WHERE id IN (SELECT run_id FROM {edit.table} WHERE {edit.where})"
            shortened.update(name for (name,) in driver_of(connection).execute(own))
        removed[edit.table] += edit.apply(connection)
    if removed := +removed:
        for table in DERIVED:
            connection.execute(table.delete())
        connection.execute(log_state.update().values(edits=log_state.c.edits + 1, contents=None))
        record = {"rows": removed, "runs": sorted(shortened), "scans": [scan.uuid for scan in erasure.scans]}
        connection.execute(erasures.insert().values(uuid=str(uuid.uuid4()), time=time.time(), **record))
    return removed
