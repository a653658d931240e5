"""The standing list of opt-outs."""

import time
from typing import Annotated

from typer import Argument, Option

from ..analysis.views.sections import Section, Table, counted, moment
from ..base.errors import DnsurveyError
from . import common
from .common import DEFAULT_DB, Db, Json, command

app = common.group()

_IN_FORCE_AFTER = 0.6  # seconds, within which a run has seen the list or has stopped sending


@command(app, "opt-out 192.0.2.128/25 --note 'ticket 4711' --db survey.db")
def opt_out(
    opt_outs: Annotated[
        list[str] | None, Argument(metavar="[PREFIX|FILE]...", help="What to add, IPv4 or IPv6. Without it, list all.")
    ] = None,
    note: Annotated[str | None, Option(metavar="TEXT", help="Who asked, or why.")] = None,
    lift: Annotated[bool, Option("--lift", help="Take these off the list instead.")] = False,
    db: Db = DEFAULT_DB,
    as_json: Json = False,
) -> None:
    """Keep every scan, profile and round of a database from some addresses."""
    from ..db import opt_outs as standing
    from ..db.runs import live_runs
    from ..db.store import Database
    from ..inputs.opt_outs import read_prefixes

    if (lift or note is not None) and not opt_outs:
        raise DnsurveyError("name the prefixes, or a file of them")
    if lift and note is not None:
        raise DnsurveyError("--note is for a new opt-out, and does not go with --lift")
    prefixes, changed, is_new = read_prefixes(opt_outs or ()), 0, not db.exists()
    with (
        Database(db, create=bool(opt_outs) and not (lift and is_new), untouched=not opt_outs) as database,
        database.write() if opt_outs else database.read() as connection,
    ):
        if opt_outs:
            changed = standing.lift(connection, prefixes) if lift else standing.add(connection, prefixes, note)
        rows, running = [row for _, row in standing.entries(connection)], live_runs(connection)
    if lift and not changed:
        raise DnsurveyError("none of these is on the list")
    findings = [f"{db} {'is new, and ' * is_new}has {counted(len(rows), 'standing opt-out')}."]
    if opt_outs:
        findings.insert(0, f"{'Lifted' if lift else 'Added'} {changed:,}.")
    if changed and any(run.command != "serve" for run in running):
        time.sleep(0 if lift else _IN_FORCE_AFTER)
        findings.append("What is running keeps to the longer list." if lift else "It binds what is running too.")
    listed = [{"prefix": row.prefix, "added": row.added, "note": row.note} for row in rows]
    shown = [] if opt_outs else [(row.prefix, moment(row.added), row.note) for row in rows]
    section = Section("Opt-outs", findings, [Table("Opt-outs", ("Prefix", "Added (UTC)", "Note"), shown)])
    common.show(as_json, {"opt_outs": listed, "lifted" if lift else "added": changed}, section)
