"""Carries erasures out in one file, for `forget` and for `merge`."""

import sqlite3
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection, select

from ..protocol.address_set import AddressSet
from ..protocol.addresses import Network
from ..protocol.probe import ProbeKey
from .erasures import Erasure
from .log_index import SCAN_NUMBER
from .mentions import Mentions
from .schema import metadata
from .schema.arrivals import arrivals
from .schema.derived import DERIVED, log_state
from .schema.runs import runs
from .schema.scans import OF_A_SCANS_RUNS, exclusions, scans
from .store import driver_of
from .targets import Targets

# Their rows are only ever added, each with its time, unless `forget` removes them.
LOGS = (arrivals, *(table for table in OF_A_SCANS_RUNS if "id" in table.c))


class Edit(NamedTuple):
    """Rows to delete or, with `change`, rows about someone else in which one cell is blanked."""

    table: str
    where: str
    change: str | None = None


class Reach(NamedTuple):
    """The rows that an erasure applies to."""

    runs: Collection[int] | None = None
    after: Mapping[str, int] = {}  # by log, the last id that has been seen to already

    def holds(self, run_id: int) -> bool:
        return self.runs is None or run_id in self.runs

    def condition(self, table: str) -> str:
        if self.runs is None:
            return "1"
        among = f"IN ({_listed(self.runs)})"
        if table == "servers":
            return f"round_id IN (SELECT round_id FROM runs WHERE id {among})"
        if table == "clients":
            return f"tally_id IN (SELECT id FROM tallies WHERE run_id {among})"
        if "id" not in metadata.tables[table].c:
            return f"run_id {among}"
        return f"id > {self.after.get(table, 0)} AND run_id {among}"


EVERY_ROW = Reach()


def carry_out(connection: Connection, erasures: Sequence[Erasure], reach: Reach = EVERY_ROW) -> Counter[str]:
    """Applies those erasures that are of addresses, all in one pass. Returns the rows by table."""
    due = [erasure for erasure in erasures if erasure.prefixes]
    prefixes = [prefix for erasure in due for prefix in erasure.prefixes]
    return erase(connection, AddressEraser(prefixes, reach), due[0]) if due else Counter()


def erase(connection: Connection, eraser: "Eraser", record: Erasure, apply: bool = True) -> Counter[str]:
    """Returns the rows by table, and notes in the record where they were. Without `apply` it only counts them."""
    driver = driver_of(connection)
    eraser.prepare(driver)
    removed = eraser.clear_lists(connection, apply) if isinstance(eraser, AddressEraser) else Counter[str]()
    names = {run.id: run.uuid for run in connection.execute(select(runs.c.id, runs.c.uuid))}
    for edit in eraser.edits():
        is_log = any(edit.table == log.name for log in LOGS) and not edit.change
        whose = f"{'run_id' if is_log else 'NULL'}, {SCAN_NUMBER if edit.table == 'arrivals' else 'NULL'}"
        found = driver.execute(
            f"SELECT {whose}, count(*) FROM {edit.table} WHERE {edit.where} GROUP BY 1, 2"
        ).fetchall()
        removed[edit.table] += sum(count for *_, count in found)
        record.runs.update(names[run_id] for run_id, *_ in found if run_id)
        record.scan_numbers.update(number for _, number, _ in found if number is not None)
        if apply and found:
            action = f"UPDATE {edit.table} SET {edit.change}" if edit.change else f"DELETE FROM {edit.table}"
            driver.execute(f"{action} WHERE {edit.where}")
    if (removed := +removed) and apply:
        record.rows = dict(removed) | record.rows
        discard_derived(connection)
    return removed


def discard_derived(connection: Connection) -> None:
    for table in DERIVED:
        connection.execute(table.delete())
    connection.execute(log_state.update().values(edits=log_state.c.edits + 1, contents=None))


class AddressEraser:
    def __init__(self, prefixes: Sequence[Network], reach: Reach = EVERY_ROW) -> None:
        self._mentions, self._reach = Mentions(prefixes), reach

    def prepare(self, driver: sqlite3.Connection) -> None:
        for test in ("is_address", "in_text", "in_name", "in_payload"):
            driver.create_function(test, 1, getattr(self._mentions, test))

    def edits(self) -> list[Edit]:
        """No row is both deleted and blanked."""
        target, source = self._among("target"), self._among("source")
        own_arrival = f"({target} OR is_address(source) OR (target IS NULL AND in_name(qname)))"
        own_reply = f"({target} OR (target IS NULL AND {source}))"
        in_payload = "(payload IS NOT NULL AND in_payload(payload))"
        blank_reply = f"source = source * NOT {source}, payload = CASE WHEN NOT {in_payload} THEN payload END"
        has_subnet = "client_subnet IS NOT NULL AND is_address(client_subnet)"
        by_target = [table.name for table in OF_A_SCANS_RUNS if "target" in table.c and table.name != "replies"]
        edits = [
            Edit("arrivals", own_arrival),
            Edit("arrivals", f"{has_subnet} AND NOT {own_arrival}", "client_subnet = NULL"),
            Edit("replies", own_reply),
            Edit("replies", f"({source} OR {in_payload}) AND NOT {own_reply}", blank_reply),
            *(Edit(table, target) for table in by_target),
            Edit("questions", f"text IS NOT NULL AND in_text(text) AND NOT {target}", "text = NULL"),
            Edit("servers", "is_address(address)"),
            Edit("servers", "in_text(answer) AND NOT is_address(address)", "answer = NULL"),
            Edit("servers", "in_text(alias) AND NOT is_address(address)", "alias = NULL"),
            Edit("clients", self.own_clients()),
        ]
        return [edit._replace(where=f"{self._reach.condition(edit.table)} AND ({edit.where})") for edit in edits]

    def own_clients(self) -> str:
        return _any_of([f"(family = 4 AND {self._among('high')})", *self._ipv6_clients()])

    def _among(self, column: str) -> str:
        ipv4 = self._mentions.ipv4
        spans = [f"{column} BETWEEN {first} AND {last}" for first, last in zip(ipv4.firsts, ipv4.lasts, strict=True)]
        return f"({column} IS NOT NULL AND {_any_of(spans)})"

    def _ipv6_clients(self) -> Iterator[str]:
        for first, last in self._mentions.ipv6:
            masks = (first ^ last ^ 2**128 - 1).to_bytes(16)
            high, low, high_mask, low_mask = np.frombuffer(first.to_bytes(16) + masks, ">i8").tolist()
            yield f"(family = 6 AND high & {high_mask} = {high} AND low & {low_mask} = {low})"

    def clear_lists(self, connection: Connection, apply: bool) -> Counter[str]:
        """The addresses that leave the scans' own lists. No scan here can probe them again, so no opt-out is lifted."""
        counts: Counter[str] = Counter()
        erased = self._mentions.ipv4
        own_runs = [run for run in connection.execute(select(runs)).all() if self._reach.holds(run.id)]
        for scan_id in {run.scan_id for run in own_runs} - {None}:
            before = Targets.read(connection, scan_id)
            after = before.without(erased)
            counts["targets"] += len(before.allowed) - len(after.allowed)
            if apply and before.allowed & erased:
                after.store(connection, scan_id)
        for row in (row for row in connection.execute(select(exclusions)).all() if self._reach.holds(row.run_id)):
            addresses = AddressSet.from_bytes(row.addresses)
            counts["opt-outs"] += len(addresses & erased)
            if apply and addresses & erased:
                own = exclusions.update().where(exclusions.c.run_id == row.run_id, exclusions.c.number == row.number)
                connection.execute(own.values(addresses=(addresses - erased).to_bytes()))
        for run in own_runs:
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


def _listed(numbers: Collection[int]) -> str:
    return ", ".join(map(str, numbers))


class ScanEraser:
    """The scans need not be in this file for their arrivals to go, which are known by the keys."""

    def __init__(self, connection: Connection, uuids: Collection[str], keys: Collection[bytes]) -> None:
        self._ids = connection.execute(select(scans.c.id).where(scans.c.uuid.in_(uuids))).scalars().all()
        self._keys = [ProbeKey(key) for key in keys]
        numbers = _listed({key.number for key in self._keys})
        # Two scans may share a scan number, and then only their keys tell their names apart.
        self.own_arrival = f"(tag IS NOT NULL AND {SCAN_NUMBER} IN ({numbers}) AND is_of_erased_scan(target, tag))"

    def prepare(self, driver: sqlite3.Connection) -> None:
        driver.create_function("is_of_erased_scan", 2, self._is_own)

    def _is_own(self, target: int, tag: int) -> bool:
        return any(key.attempt(target, tag) >= 0 for key in self._keys if key.number == tag >> 32)

    def edits(self) -> list[Edit]:
        ids = _listed(self._ids)
        own = f"run_id IN (SELECT id FROM runs WHERE scan_id IN ({ids}))"
        return [
            Edit("arrivals", self.own_arrival),
            *(Edit(table.name, own) for table in OF_A_SCANS_RUNS),
            *(Edit(table, f"scan_id IN ({ids})") for table in ("scan_targets", "runs")),
            Edit("scans", f"id IN ({ids})"),
        ]


Eraser = AddressEraser | ScanEraser
