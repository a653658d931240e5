"""Surveys of real programs, which end when the replies are in and not by the clock."""

import contextlib

from dnsurvey.db.store import Database
from dnsurvey.lab.layout import PROBE_SERVER
from dnsurvey.lab.machine.programs import wait_until

from .commands import forked_server, run_json, sql
from .forked import forked


def serving(db, *options, zone="probe.example"):
    return forked_server(["serve", zone, "--db", db, "--listen", PROBE_SERVER, *options], db.with_suffix(".log"))


@contextlib.contextmanager
def all_running(folder, resolvers):
    with contextlib.ExitStack() as stack:
        for resolver in resolvers:
            stack.enter_context(resolver.start(folder))
        yield


def scanned(db, targets, replying, *options, zone="probe.example"):
    """Scans until so many targets have replied, and gives the scan's number."""
    Database(db, create=True).close()
    scan = sql(db, "SELECT count(*) + 1 FROM scans")[0][0]
    replied = "SELECT count(DISTINCT target) FROM replies JOIN runs ON runs.id = run_id WHERE scan_id = ?"
    is_cut_short = "--no-recheck" in options  # before it has measured its misses
    sent = f"SELECT 1 FROM scans WHERE id = ? AND position >= size - {is_cut_short:d}"
    arguments = ["scan", targets, "--zone", zone, "--allow-reserved", "--cooldown", 100, "--db", db, *options]
    with forked(arguments) as process:
        wait_until(lambda: sql(db, replied, scan)[0][0] >= replying and sql(db, sent, scan), 60)
        process.terminate()
        process.join(30)
        assert process.exitcode in (0, 130 * is_cut_short)
    return scan


def survey(db, targets, replying, *options, zone="probe.example", settled=lambda found: True):
    """What `pools` says of such a scan, once the server has stored its part."""
    scan, found = scanned(db, targets, replying, *options, zone=zone), {}

    def is_logged():
        found.update(run_json("pools", "--db", db, "--scan", scan))
        return not found["losses"]["resolvers_without_chain"] and settled(found)

    wait_until(is_logged, 10)
    return found
