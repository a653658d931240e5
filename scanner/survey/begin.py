"""How a run of `scan` or `profile` begins: its record, its opt-outs and its signals."""

import contextlib
import signal
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ...base.errors import DnsurveyError
from ...db.runs import begin_run, is_live, runs_of
from ...db.scans import opt_outs_of
from ...db.store import Database
from .journal import Journal
from .plan import Plan, ScanOptions


@dataclass
class Signals:
    interrupts: int = 0
    reload: bool = False


class Run(NamedTuple):
    id: int
    scan_id: int
    journal: Journal


def begin(
    database: Database,
    command: str,
    plan: Plan,
    options: ScanOptions,
    furthest: int,
    further: Mapping[str, object] = {},
) -> Run:
    with database.write() as connection:
        scan_id = plan.scan_id or plan.record(connection)
        if any(map(is_live, runs_of(connection, scan_id))):
            raise DnsurveyError(f"scan {scan_id} is still running; stop it before you resume it")
        run_id = begin_run(connection, command, {**_parameters(plan, options), **further}, scan_id=scan_id)
        journal = Journal(run_id, furthest)
        if len(new := plan.opt_outs - opt_outs_of(connection, scan_id)):
            journal.opted_out(new)
            journal.unstored()[0](connection)  # before the first packet
    return Run(run_id, scan_id, journal)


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
    }


@contextlib.contextmanager
def noted_signals() -> Iterator[Signals]:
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
