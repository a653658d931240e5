"""Warns, before the first packet, of what a tired user may not have meant."""

import logging
import time
from pathlib import Path

from sqlalchemy import Connection

from ...db.mentions import Mentions
from ...db.opt_outs import prefixes_in
from ...db.reuse import NamedScan, is_later_look, looks_of
from ...db.runs import runs_of
from ...db.scans import opt_outs_of
from ...db.store import Database
from ...db.surveys import RETRIES, SCAN, all_scans, all_surveys
from ...db.targets import Targets
from .plan import Plan

log = logging.getLogger(__name__)

_SCANS_RECALLED = 20


def warn_of_slips(plan: Plan, db: Path) -> None:
    if db.exists() and db.stat().st_size:
        with Database(db, untouched=True) as database, database.read() as connection:
            _of_a_forgotten_blocklist(connection, plan)
            _of_a_reused_name(connection, plan)


def _of_a_forgotten_blocklist(connection: Connection, plan: Plan) -> None:
    """For each address, the last scan counts that was told to block it, or that allowed it and was not stopped."""
    undecided = plan.allowed - plan.opt_outs - Mentions(prefixes_in(connection, lifted=True)).ipv4
    for scan in reversed(all_scans(connection)[-_SCANS_RECALLED:]):
        blocked = opt_outs_of(connection, scan.id)
        lists = {path for run in runs_of(connection, scan.id) for path in run.parameters["blocklists"]}
        if lists and (count := sum(map(len, plan.targets.among(undecided & blocked)))):
            log.warning(
                "this scan will probe %s addresses that scan %d was told to block by %s; if they have opted out, "
                "stop it, and give --blocklist or add them with `dnsurvey opt-out`",
                *(f"{count:,}", scan.id, ", ".join(sorted(lists))),
            )
        if scan.position >= scan.size:
            undecided -= Targets.read(connection, scan.id).allowed
        if not (undecided := undecided - blocked):
            return


def _of_a_reused_name(connection: Connection, plan: Plan) -> None:
    for survey in (survey for survey in all_surveys(connection) if survey.name == plan.survey and plan.kind == SCAN):
        look = NamedScan(plan, plan.targets, time.time(), time.time(), is_finished=False)
        if is_later_look(looks_of(connection, survey.scans), look, is_retry=plan.again in RETRIES):
            log.warning(
                "survey %s has already been made, and this scan will be counted into it; "
                "for a new look, stop it and give another --survey name",
                survey.name,
            )
