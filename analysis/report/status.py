"""How the scans, servers and rounds are getting on. It reads no log, so the file's size does not matter."""

import time
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, select

from ...base.durations import duration
from ...base.processes import is_alive
from ...db.rounds import Round, all_rounds
from ...db.runs import is_live, runs_of
from ...db.scans import PauseRecord, pause_records
from ...db.schema.runs import runs
from ...db.schema.scans import pauses, scans, stretches
from ...db.store import Database
from ...db.surveys import PROFILE, survey_names
from ..views.sections import Section, Table, moment, percent, share

RECENT_STRETCHES = 10


@dataclass(frozen=True)
class ScanStatus:
    id: int
    survey: str
    is_profile: bool
    state: str
    targets: int
    done: int
    hit_rate: float | None
    pauses: list[PauseRecord]
    expected_end: float | None
    updated: float


@dataclass(frozen=True)
class ServerStatus:
    zone: str | None
    state: str
    started: float
    updated: float
    stored: int
    losses: dict[str, int]


@dataclass(frozen=True)
class RoundStatus:
    id: int
    state: str
    started: float
    domains: int
    done: int


@dataclass(frozen=True)
class Status:
    scans: list[ScanStatus]
    servers: list[ServerStatus]
    rounds: list[RoundStatus]


def read_status(database: Database) -> Status:
    with database.read() as connection:
        servers = connection.execute(select(runs).where(runs.c.command == "serve").order_by(runs.c.started))
        names, all_scans = survey_names(connection), connection.execute(select(scans).order_by(scans.c.id)).all()
        return Status(
            [_scan(connection, scan, names[scan.id]) for scan in all_scans],
            [
                ServerStatus(
                    run.parameters.get("zone"),
                    _state([run], run.closed),
                    run.started,
                    run.updated,
                    run.stored,
                    run.counters,
                )
                for run in servers
            ],
            [_round(connection, row) for row in all_rounds(connection)],
        )


def _state(own_runs: list[Row[Any]], is_finished: bool) -> str:
    return "running" if any(map(is_live, own_runs)) else "finished" if is_finished else "interrupted"


def _scan(connection: Connection, scan: Row[Any], survey: str) -> ScanStatus:
    own = runs_of(connection, scan.id)
    last, state = own[-1], _state(own, scan.position >= scan.size)
    open_pause = select(pauses).where(pauses.c.run_id == last.id, pauses.c.ended.is_(None))
    if state == "running" and connection.execute(open_pause).first():
        state = "paused"
    rate = _recent_rate(connection, last) if state == "running" else None
    return ScanStatus(
        id=scan.id,
        survey=survey,
        is_profile=scan.kind == PROFILE,
        state=state,
        targets=scan.size,
        done=scan.position,
        hit_rate=_hit_rate(scan, own),
        pauses=pause_records(connection, scan.id),
        expected_end=time.time() + (scan.size - scan.position) / rate if rate else None,
        updated=last.updated,
    )


def _hit_rate(scan: Row[Any], own_runs: list[Row[Any]]) -> float | None:
    """Of a profile, the questions that were answered. Of a scan, the targets, where its runs counted those.

    Older runs counted every answer, repeats too, and the oldest counted none.
    """
    hits = sent = 0
    for counters in (run.counters for run in own_runs):
        name = "answered" if "answered" in counters and scan.kind != PROFILE else "answers"
        if name in counters:
            hits += min(counters[name], counters.get("sent", 0))
            sent += counters.get("sent", 0)
    return share(hits, sent)


def _recent_rate(connection: Connection, run: Row[Any]) -> float | None:
    latest = select(stretches).where(stretches.c.run_id == run.id).order_by(stretches.c.number.desc())
    rows = connection.execute(latest.limit(RECENT_STRETCHES)).all()
    return (
        share(sum(row.stop - row.start for row in rows), sum(row.ended - row.started for row in rows))
        or run.parameters["rate"]
    )


def _round(connection: Connection, row: Round) -> RoundStatus:
    own = list(connection.execute(select(runs).where(runs.c.round_id.in_(row.ids))))
    # A round writes only when domains are done, so it has no steady heartbeat.
    is_running = any(not run.closed and is_alive(run.parameters.get("process")) for run in own)
    return RoundStatus(
        row.id, "running" if is_running else _state(own, row.done >= row.size), row.started, row.size, row.done
    )


def status_section(status: Status) -> Section:
    scans = [
        (
            *(
                scan.id,
                scan.survey + " (profile)" * scan.is_profile,
                scan.state,
                scan.targets,
                percent(share(scan.done, scan.targets)),
            ),
            None if scan.hit_rate is None else f"{scan.hit_rate:.2%}",
            *(len(scan.pauses), moment(scan.expected_end) if scan.expected_end else None),
        )
        for scan in status.scans
    ]
    paused = [
        (scan.id, moment(p.started), duration(p.seconds), p.repeated, p.cause)
        for scan in status.scans
        for p in scan.pauses
    ]
    servers = [
        (s.zone, s.state, moment(s.started), moment(s.updated), s.stored, sum(s.losses.values()))
        for s in status.servers
    ]
    rounds = [(r.id, r.state, moment(r.started), r.domains, percent(share(r.done, r.domains))) for r in status.rounds]
    tables = [
        Table("Scans", ("Scan", "Survey", "State", "Targets", "Done", "Hits", "Pauses", "Expected end (UTC)"), scans),
        Table("The latest pauses", ("Scan", "Began (UTC)", "Lasted", "Repeated", "Cause"), paused[-10:]),
        Table("Probe servers", ("Zone", "State", "Started (UTC)", "Last seen (UTC)", "Arrivals", "Losses"), servers),
        Table("Channel rounds", ("Round", "State", "Started (UTC)", "Domains", "Done"), rounds),
    ]
    return Section("Status", [] if scans or servers or rounds else ["No scan, server or round is stored here."], tables)
