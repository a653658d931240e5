"""How a survey's data was collected, and what was lost on the way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, select

from ...db.erasures import SURVEY_TABLES, Erased, erased_from, has_lost_rows, read_erasures
from ...db.runs import is_live, runs_of, server_runs, total_counters
from ...db.scans import PauseRecord, journal_of, pause_records
from ...db.schema.runs import runs
from ...db.schema.scans import stretches
from ...db.surveys import all_profiles, survey_names


@dataclass(frozen=True)
class ScanRecord:
    id: int
    started: float
    zone: str
    seed: int
    shard: str
    targets: int
    done: int
    allowed_digest: str
    rate: float
    version: str
    allow_reserved: bool
    blocklist_digests: list[str]
    counters: dict[str, int]
    unclosed_runs: int
    pauses: list[PauseRecord]


@dataclass(frozen=True)
class ServerRecord:
    started: float
    updated: float
    version: str
    max_chain: int
    stored: int
    closed: bool
    counters: dict[str, int]


@dataclass(frozen=True)
class Provenance:
    scans: list[ScanRecord]
    servers: list[ServerRecord]  # every run in the database
    serving: list[ServerRecord]  # those that served the scans' zones while the scans ran
    killed_servers: int  # of those, the ones that ended uncleanly before the scan did
    server_gap_seconds: float
    erased: Erased | None  # from any survey in the database
    has_lost_rows: bool  # to an erasure of addresses

    @property
    def is_lab(self) -> bool:
        return any(scan.allow_reserved for scan in self.scans)


def read_provenance(connection: Connection, scans: Sequence[Row[Any]]) -> Provenance:
    serving, killed = {}, set()
    names = survey_names(connection)
    profiles = [profile for profile in all_profiles(connection) if profile.survey in {names[s.id] for s in scans}]
    for scan in scans:
        own = runs_of(connection, scan.id)
        for server in server_runs(connection, scan.zone):
            if overlapped := [run for run in own if server.started <= run.updated and run.started <= _end(server)]:
                serving[server.id] = server
                if not server.closed and _end(server) <= overlapped[-1].updated:
                    killed.add(server.id)
    servers = connection.execute(select(runs).where(runs.c.command == "serve").order_by(runs.c.started)).all()
    return Provenance(
        scans=[scan_record(connection, scan) for scan in scans],
        servers=list(map(server_record, servers)),
        serving=list(map(server_record, serving.values() if scans else servers)),
        killed_servers=len(killed),
        server_gap_seconds=round(sum(server_gap(connection, scan) for scan in scans), 1),
        erased=erased_from(connection, SURVEY_TABLES),
        has_lost_rows=has_lost_rows(connection, [*scans, *profiles], read_erasures(connection).values()),
    )


def _end(server: Row[Any]) -> float:
    return math.inf if is_live(server) else server.updated


def scan_record(connection: Connection, scan: Row[Any]) -> ScanRecord:
    own = runs_of(connection, scan.id)
    return ScanRecord(
        id=scan.id,
        started=scan.started,
        zone=scan.zone,
        seed=scan.seed,
        shard=f"{scan.shard}/{scan.shards}",
        targets=scan.size,
        done=scan.position,
        allowed_digest=scan.allowed_digest,
        rate=own[-1].parameters["rate"],
        version=own[-1].version,
        allow_reserved=own[0].parameters["allow_reserved"],
        blocklist_digests=sorted({digest for run in own for digest in run.parameters["blocklists"].values()}),
        counters=dict(total_counters(own)),
        unclosed_runs=sum(not run.closed for run in own),
        pauses=pause_records(connection, scan.id),
    )


def server_record(run: Row[Any]) -> ServerRecord:
    return ServerRecord(
        run.started, run.updated, run.version, run.parameters["max_chain"], run.stored, run.closed, run.counters
    )


def server_gap(connection: Connection, scan: Row[Any]) -> float:
    """The seconds in which the scan sent while no probe server of its zone ran; 0 without any server's log."""
    servers = server_runs(connection, scan.zone)
    running = [(run.started, _end(run)) for run in servers]
    return sum(_outside(sending, running) for sending in _sending_times(connection, scan)) if servers else 0


def _sending_times(connection: Connection, scan: Row[Any]) -> list[tuple[float, float]]:
    """A run that sent but kept no stretches, as the first release's did, sent from its start to its cooldown."""
    sent = journal_of(connection, stretches, scan.id)
    with_stretches = {row.run_id for row in sent}
    return [(row.started, row.ended) for row in sent] + [
        (run.started, run.updated - run.closed * run.parameters.get("cooldown", 0))
        for run in runs_of(connection, scan.id)
        if run.id not in with_stretches and run.counters.get("sent") != 0
    ]


def _outside(span: tuple[float, float], others: list[tuple[float, float]]) -> float:
    """How much of a span of time lies in none of the others, which come in order of their starts."""
    (at, end), total = span, 0.0
    for start, stop in others:
        total += max(0, min(start, end) - at)
        at = max(at, stop)
    return total + max(0, end - at)
