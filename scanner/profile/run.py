"""Begins a profile's run in the database, and sees it through."""

import contextlib
import logging
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection, select

from ...base.durations import duration
from ...base.errors import DnsurveyError
from ...db.questions import read_questions
from ...db.runs import runs_of, total_counters
from ...db.scans import PauseRecord, pause_records
from ...db.schema.scans import questions, scans
from ...db.store import Database
from ...db.writer import BackgroundWriter
from ...protocol.addresses import Endpoint, ipv4_text
from ...protocol.names import check_bogus_zone, probe_zone
from ...protocol.questions import MOST_QUESTIONS, Question
from ...transport.sockets import reporting_socket
from ..survey.begin import begin, noted_signals
from ..survey.plan import Plan, ScanOptions
from ..survey.progress import highest_rate
from .exchange import COLUMNS
from .interview import Interview, Response
from .loop import ProfileLoop

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ProfileSummary:
    scan: int
    survey: str
    seed: int
    finished: bool
    targets: int
    counters: dict[str, int]
    pauses: list[PauseRecord]
    outage: str | None  # why it gave up, if it did


def forecast(plan: Plan) -> str:
    left, rate = plan.size - plan.position, highest_rate(plan)
    most = MOST_QUESTIONS * left
    time = f", or {duration(most / rate)} of sending at {rate:g} a second" if rate else ""
    return f"at most {most:,} questions to {left:,} open resolvers of survey {plan.survey}{time}"


def run_profile(plan: Plan, options: ScanOptions, bogus_zone: str | None, db: Path) -> ProfileSummary:
    with contextlib.ExitStack() as stack:
        sock = stack.enter_context(reporting_socket("0.0.0.0"))
        database = stack.enter_context(Database(db, create=True))
        signals = stack.enter_context(noted_signals())
        with database.read() as connection:
            bogus_zone, begun = _bogus_zone(connection, plan, bogus_zone), _begun(connection, plan)
        run = begin(database, "profile", plan, options, plan.position, {"bogus_zone": bogus_zone})
        log.info("scan %d, a profile: %s", run.scan_id, forecast(plan))
        loop = ProfileLoop(plan, options, bogus_zone, sock, run, begun, signals)
        with BackgroundWriter(database, run.id, questions, COLUMNS, loop.collect) as writer:
            outage = loop.run(writer)
        with database.read() as connection:
            scan = connection.execute(select(scans).where(scans.c.id == run.scan_id)).one()
            counters, pauses = dict(total_counters(runs_of(connection, scan.id))), pause_records(connection, scan.id)
    return ProfileSummary(
        scan.id, scan.survey, scan.seed, scan.position >= scan.size, scan.size, counters, pauses, outage
    )


def _bogus_zone(connection: Connection, plan: Plan, given: str | None) -> str | None:
    if zone := given and probe_zone(given):
        check_bogus_zone(zone, plan.zone)
    if plan.scan_id is None:
        return zone
    earlier = runs_of(connection, plan.scan_id)[0].parameters["bogus_zone"]
    if zone not in (None, earlier):
        raise DnsurveyError(
            f"scan {plan.scan_id} began with {earlier or 'no bogus zone'}, which --resume cannot change"
        )
    return earlier


def _begun(connection: Connection, plan: Plan) -> dict[int, Interview]:
    """The interviews beyond the checkpoint that earlier runs began, by target."""
    if plan.scan_id is None:
        return {}
    scan, order = connection.execute(select(scans).where(scans.c.id == plan.scan_id)).one(), plan.order()
    rows = read_questions(
        connection, scan, lambda own: own.filter(order.positions(own["target"].to_numpy()) >= plan.position)
    )
    begun: dict[int, Interview] = {}
    for target, number, question, outcome, rcode, delay_ms in rows.iter_rows():
        interview = begun.setdefault(target, Interview(Endpoint(ipv4_text(target), plan.port), target))
        interview.asked += [Question(question)] * (number + 1 - len(interview.asked))
        if outcome:
            interview.note(number, Response(outcome, rcode, delay_ms))
    for interview in begun.values():
        if not interview.answered:  # perhaps because the path was broken
            interview.doubted_from = len(interview.asked)
    return begun
