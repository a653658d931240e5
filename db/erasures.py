"""The record that each use of `forget` leaves. It travels with `merge`, which carries it out wherever it arrives."""

import hashlib
import json
import time
import uuid
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, Row, select

from ..protocol.addresses import Network, parse_network
from ..protocol.probe import ProbeKey
from .runs import runs_of
from .schema.runs import erasures

SURVEY_TABLES = ("scans", "targets", "replies", "arrivals", "questions")


@dataclass
class Erasure:
    """Of addresses, or of whole scans."""

    prefixes: list[Network] = field(default_factory=list[Network])
    scans: list[str] = field(default_factory=list[str])  # their UUIDs
    keys: list[bytes] = field(default_factory=list[bytes])  # by which those scans' arrivals are known
    surveys: list[str] = field(default_factory=list[str])  # the names that those scans were given
    is_local: bool = False  # it only freed space in this file, and does not travel
    uuid: str = field(default_factory=lambda: str(uuid.uuid4()))
    time: float = field(default_factory=time.time)
    rows: dict[str, int] = field(default_factory=dict[str, int])  # by table, as removed in the first file that had any
    runs: set[str] = field(default_factory=set[str])  # the UUIDs of those that lost rows, in any file
    scan_numbers: set[int] = field(default_factory=set[int])  # in the names of the arrivals that were removed

    @property
    def lacks_addresses(self) -> bool:
        """Release 1.1.0 did not keep them."""
        return not (self.prefixes or self.scans)

    def take_in(self, other: "Erasure") -> None:
        """Adds what another copy of this record knows."""
        self.rows = other.rows | self.rows
        self.runs |= other.runs
        self.scan_numbers |= other.scan_numbers

    def store(self, connection: Connection) -> None:
        keys = [key.hex() for key in self.keys]
        subject = json.dumps({"prefixes": list(map(str, self.prefixes)), "keys": keys, "surveys": self.surveys})
        row = {name: getattr(self, name) for name in ("uuid", "time", "rows", "scans", "is_local")}
        row |= {"runs": sorted(self.runs), "scan_numbers": sorted(self.scan_numbers)}
        row["subject"] = _scrambled(subject.encode(), self.uuid)
        connection.execute(erasures.insert().prefix_with("OR REPLACE"), row)


def read_erasures(connection: Connection) -> dict[str, Erasure]:
    """By UUID."""
    found = {}
    for row in connection.execute(select(erasures).order_by(erasures.c.uuid)):
        subject = json.loads(_scrambled(row.subject, row.uuid)) if row.subject else {}
        found[row.uuid] = Erasure(
            prefixes=list(map(parse_network, subject.get("prefixes", ()))),
            scans=row.scans,
            keys=list(map(bytes.fromhex, subject.get("keys", ()))),
            surveys=subject.get("surveys", []),
            is_local=row.is_local,
            uuid=row.uuid,
            time=row.time,
            rows=row.rows,
            runs=set(row.runs),
            scan_numbers=set(row.scan_numbers or ()),
        )
    return found


def _scrambled(data: bytes, name: str) -> bytes:
    """Its own inverse. It is no secret: it only keeps a search of the file from finding what was erased."""
    return bytes(a ^ b for a, b in zip(data, hashlib.shake_256(name.encode()).digest(len(data)), strict=True))


@dataclass(frozen=True)
class Erased:
    times: int
    rows: dict[str, int]

    def __str__(self) -> str:
        rows = ", ".join(f"{count:,} {table}" for table, count in self.rows.items())
        return f"Data was removed from this database with `forget`, {self.times:,} time(s): {rows}."


def erased_from(connection: Connection, tables: Collection[str]) -> Erased | None:
    """None if nothing was removed from these tables."""
    stored = connection.execute(select(erasures.c.rows)).scalars()
    own = [counts for rows in stored if (counts := Counter({t: n for t, n in rows.items() if t in tables}))]
    return Erased(len(own), dict(sorted(sum(own, Counter()).items()))) if own else None


def has_lost_rows(connection: Connection, scans: Sequence[Row[Any]], among: Collection[Erasure]) -> bool:
    """Whether one of these erasures took rows from the logs of these scans, or another scan from their survey."""
    numbers = {ProbeKey(scan.key).number for scan in scans}
    own_runs = {run.uuid for scan in scans for run in runs_of(connection, scan.id)}

    def took_rows(erasure: Erasure) -> bool:
        if erasure.scans:  # a survey that was begun anew under the name has lost nothing
            return any(scan.survey in erasure.surveys and scan.started < erasure.time for scan in scans)
        return bool(erasure.runs & own_runs or erasure.scan_numbers & numbers)

    return any(map(took_rows, among))
