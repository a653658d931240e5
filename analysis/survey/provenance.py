"""How a survey's data was collected, and what was lost on the way."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, func, select

from ...db.erasures import SURVEY_TABLES, Erased, erased_from, has_lost_rows, read_erasures
from ...db.probed import unrecorded
from ...db.runs import counted_during, is_live, runs_of, serves, total_counters
from ...db.scans import PauseRecord, pause_records
from ...db.schema.scans import stretches
from ...db.surveys import all_profiles, survey_names
from .clocks import AGREEING_SECONDS
from .derived_tables import DerivedTables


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
    unrecorded_skips: int


@dataclass(frozen=True)
class ServerRecord:
    started: float
    updated: float
    version: str
    max_chain: int
    stored: int
    closed: bool
    counters: dict[str, int]
    clock_offset: float | None  # the seconds by which it was ahead of the scanner; None if it served no answer


@dataclass(frozen=True)
class Provenance:
    scans: list[ScanRecord]
    servers: list[ServerRecord]  # every run in the database
    server_faults: dict[str, int]  # what those of the scans' zones counted while the scans ran
    killed_servers: int  # those of them whose log breaks off before the scan ended
    server_gap_seconds: float
    forged_challenges: int  # queries for the scans' challenges that a server took for forged
    erased: Erased | None  # from any survey in the database
    has_lost_rows: bool  # to `forget`

    @property
    def is_lab(self) -> bool:
        return any(scan.allow_reserved for scan in self.scans)


class _Uptime(NamedTuple):
    """When a probe server ran, by the scanner's clock."""

    start: float
    end: float
    run: Row[Any]
    ahead: float  # its own clock


def read_provenance(connection: Connection, tables: DerivedTables, scans: Sequence[Row[Any]]) -> Provenance:
    """The scans' derived rows must have been asked for, since they hold the clocks' offsets."""
    killed, gap = set[int](), 0.0
    scanning = defaultdict[int, list[tuple[float, float]]](list)  # by server run, and by its clock
    for scan in scans:
        uptimes = _uptimes([run for run in tables.servers if serves(run, scan.zone)], tables.clock_offsets[scan.id])
        own = runs_of(connection, scan.id)
        gap += _sent_outside(connection, own, uptimes) if uptimes else 0
        during = [up for up in uptimes if any(up.start <= run.updated and run.started <= up.end for run in own)]
        for up in during:
            scanning[up.run.id] += [(run.started + up.ahead, run.updated + up.ahead) for run in own]
        killed.update(up.run.id for up in during if not up.run.closed and up.end <= own[-1].updated)
    servers = [server_record(run, [tables.clock_offsets[s.id].get(run.id) for s in scans]) for run in tables.servers]
    serving = [run for run in tables.servers if run.id in scanning]
    faults = (counted_during(connection, run, scanning[run.id]) for run in serving)
    profiles = all_profiles(connection)
    names = survey_names(connection) if profiles else {}
    profiles = [profile for profile in profiles if profile.survey in {names[scan.id] for scan in scans}]
    erasures = read_erasures(connection).values()
    # Release 1.1.0 recorded only which runs lost rows, and when.
    may_have_lost_steps = any(
        erasure.lacks_addresses and run.uuid in erasure.runs and min(scanning[run.id])[0] < erasure.time
        for erasure in erasures
        for run in serving
    )
    return Provenance(
        scans=[scan_record(connection, scan) for scan in scans],
        servers=servers,
        server_faults=dict(sum(faults, Counter()) if scans else total_counters(tables.servers)),
        killed_servers=len(killed),
        server_gap_seconds=round(gap, 1),
        forged_challenges=tables.forged_challenges(scans),
        erased=erased_from(connection, SURVEY_TABLES),
        has_lost_rows=may_have_lost_steps or has_lost_rows(connection, [*scans, *profiles], erasures),
    )


def scanning_seconds(connection: Connection, scans: Sequence[Row[Any]]) -> float:
    """The time in which at least one of the scans ran."""
    total, reached = 0.0, -math.inf
    for started, ended in sorted((run.started, run.updated) for scan in scans for run in runs_of(connection, scan.id)):
        total, reached = total + max(0, ended - max(started, reached)), max(reached, ended)
    return total


def _uptimes(servers: Sequence[Row[Any]], offsets: Mapping[int, float]) -> list[_Uptime]:
    """In order of their starts. A run that served no answer has the offset of another at its address, or of any."""
    measured = [(run.parameters.get("listen"), offsets[run.id]) for run in servers if run.id in offsets]
    found = []
    for run in servers:
        at_its_address = [ahead for listen, ahead in measured if listen == run.parameters.get("listen")]
        ahead = offsets.get(run.id, median(at_its_address or list(offsets.values()) or [0]))
        ahead = ahead if abs(ahead) >= AGREEING_SECONDS else 0
        found.append(_Uptime(run.started - ahead, math.inf if is_live(run) else run.updated - ahead, run, ahead))
    return sorted(found, key=lambda uptime: uptime.start)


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
        unrecorded_skips=unrecorded(connection, scan).skipped,
    )


def server_record(run: Row[Any], offsets: Sequence[float | None]) -> ServerRecord:
    """Of its offsets from several scans, it gets the largest."""
    offset = max((ahead for ahead in offsets if ahead is not None), key=abs, default=None)
    max_chain = run.parameters["max_chain"]
    return ServerRecord(run.started, run.updated, run.version, max_chain, run.stored, run.closed, run.counters, offset)


def _sent_outside(connection: Connection, own: Sequence[Row[Any]], uptimes: Sequence[_Uptime]) -> float:
    """The seconds in which a scan's runs sent in none of the uptimes, which come in order of their starts."""
    total, downtimes = 0.0, list(_between(uptimes))
    for run in own:
        of_run = stretches.c.run_id == run.id
        span = select(func.min(stretches.c.started), func.max(stretches.c.ended)).where(of_run)
        first, last = connection.execute(span).one()
        if first is not None:
            for down, up in ((down, up) for down, up in downtimes if down < last and first < up):
                within = func.min(stretches.c.ended, up) - func.max(stretches.c.started, down)
                total += connection.execute(select(func.total(func.max(0, within))).where(of_run)).scalar_one()
        elif run.counters.get("sent") != 0:  # the first release kept no stretches, and sent until its cooldown
            ended = run.updated - run.closed * run.parameters.get("cooldown", 0)
            total += sum(max(0, min(ended, up) - max(run.started, down)) for down, up in downtimes)
    return total


def _between(uptimes: Sequence[_Uptime]) -> Iterator[tuple[float, float]]:
    down = -math.inf
    for up, until in [*((uptime.start, uptime.end) for uptime in uptimes), (math.inf, math.inf)]:
        if down < up:
            yield down, up
        down = max(down, until)
