"""A run of `scan` or `profile`, from its record in the database to its summary."""

import contextlib
import logging
import secrets
import signal
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection, select

from ...base.errors import DnsurveyError
from ...db.runs import begin_run, is_live, runs_of, total_counters
from ...db.scans import PauseRecord, furthest_of, opt_outs_of, pause_records
from ...db.schema.scans import scans
from ...db.store import Database
from ...db.surveys import survey_names
from ...db.writer import BackgroundWriter
from ...inputs import columns
from ...protocol.addresses import to_number
from ...transport.metrics import metrics_in_background
from .core import Engine
from .io.loop import Loop, Signals
from .io.outlet import open_outlet
from .job import Job
from .journal import Journal
from .plan import Plan, ScanOptions

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunSummary:
    """Of all of a scan's runs."""

    scan: int
    survey: str
    seed: int
    finished: bool
    targets: int
    counters: dict[str, int]
    pauses: list[PauseRecord]
    outage: str | None  # why it gave up, if it did


def run(job: Job, plan: Plan, options: ScanOptions, db: Path) -> RunSummary:
    with contextlib.ExitStack() as stack:
        outlet = stack.enter_context(open_outlet(plan, options))
        offer_metrics = stack.enter_context(metrics_in_background(options.metrics, f"dnsurvey_{plan.kind}"))
        database = stack.enter_context(Database(db, create=True))
        signals = stack.enter_context(_noted_signals())
        with database.read() as connection:
            parameters = {**_parameters(plan, options), **job.prepare(connection)}
        with database.write() as connection:
            journal = _begin(connection, plan, parameters)
        canaries = [(to_number(canary.address), canary.port) for canary in plan.canaries]
        engine = Engine(plan.opt_outs, canaries, options.max_outage, secrets.randbits(64), time.monotonic())
        engine.schedule = job.schedule(engine, time.monotonic())
        loop = Loop(plan, outlet, engine, job, journal, signals, db)
        offer_metrics(loop.metrics)
        log.info("scan %d: %s", journal.scan_id, job.forecast())
        with BackgroundWriter(database, journal.run_id, job.table, job.columns, loop.collect) as writer:
            outage = loop.run(writer) if plan.position < plan.size else None
        with database.read() as connection:
            return _summary(connection, journal.scan_id, outage)


def _begin(connection: Connection, plan: Plan, parameters: Mapping[str, object]) -> Journal:
    scan_id = plan.scan_id or plan.record(connection)
    if any(map(is_live, runs_of(connection, scan_id))):
        raise DnsurveyError(f"scan {scan_id} is still running; stop it before you resume it")
    furthest = furthest_of(connection, connection.execute(select(scans).where(scans.c.id == scan_id)).one())
    journal = Journal(scan_id, begin_run(connection, plan.kind, parameters, scan_id=scan_id), furthest)
    if len(new := plan.opt_outs - opt_outs_of(connection, scan_id)):
        journal.opted_out(new)
        journal.unstored()[0](connection)  # before the first packet
    return journal


def _summary(connection: Connection, scan_id: int, outage: str | None) -> RunSummary:
    scan = connection.execute(select(scans).where(scans.c.id == scan_id)).one()
    counters, pauses = dict(total_counters(runs_of(connection, scan_id))), pause_records(connection, scan_id)
    survey = survey_names(connection)[scan_id]
    return RunSummary(scan_id, survey, scan.seed, scan.position >= scan.size, scan.size, counters, pauses, outage)


def _parameters(plan: Plan, options: ScanOptions) -> dict[str, object]:
    return {
        "targets": [*options.targets[:100], *map(str, options.target_files)],
        "rate": plan.rate,
        "subnet_rate": plan.subnet_rate,
        "blocklists": plan.lists.digests,
        "allow_reserved": options.allow_reserved,
        "max_targets": options.max_targets,
        "cooldown": options.cooldown,
        "edns": plan.edns,
        "answer_prefix": str(plan.answer_prefix),
        "canaries": list(map(str, plan.canaries)),
        "interface": options.interface,
        "source_address": plan.source_address,
        "repairs": plan.repairs,
        "columns": columns.choices(),
    }


@contextlib.contextmanager
def _noted_signals() -> Iterator[Signals]:
    signals = Signals()

    def note(number: int, _: object) -> None:
        if number == signal.SIGHUP:
            signals.reload = True
        else:
            signals.interrupts += 1

    before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    try:
        yield signals
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
