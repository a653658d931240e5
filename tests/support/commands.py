"""Runs dnsurvey as a user does."""

import contextlib
import json
import sqlite3
import subprocess
import tempfile
from pathlib import Path

import pytest

from dnsurvey.lab.machine.programs import DNSURVEY, wait_until

from .forked import forked

ROOT = Path(__file__).parents[2]
DATA = ROOT.parent / "shared" / "data"

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public sample files are not beside the checkout")


def run(*arguments, status=0, program=DNSURVEY, **options):
    """With another program, or options for `subprocess`, it is a new interpreter; without, a quicker fork."""
    if options or program != DNSURVEY:
        done = subprocess.run([*program, *map(str, arguments)], capture_output=True, text=True, timeout=500, **options)
    else:
        with tempfile.NamedTemporaryFile("r") as output, tempfile.NamedTemporaryFile("r") as errors:
            with forked(arguments, output.name, errors.name) as process:
                process.join(150)
            done = subprocess.CompletedProcess(arguments, process.exitcode, output.read(), errors.read())
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def refusal(*arguments):
    """The message for a user's mistake."""
    return run(*arguments, status=2).stderr


def run_json(*arguments, **options):
    return json.loads(run(*arguments, "--json", **options).stdout)


def exported(table, db, *options):
    lines = run("export", table, "--db", db, "--format", "jsonl", *options).stdout.splitlines()
    return list(map(json.loads, lines))


@contextlib.contextmanager
def started(*arguments, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
    with subprocess.Popen([*DNSURVEY, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def forked_server(arguments, log):
    """Like `own_server`, without the second that a new interpreter takes."""
    log.parent.mkdir(parents=True, exist_ok=True)
    log.write_text("")
    with forked(arguments, log, log) as process:
        wait_until(lambda: b"listening on" in log.read_bytes() or not process.is_alive(), 60)
        assert b"listening on" in log.read_bytes(), log.read_text()
        try:
            yield process
        finally:
            process.terminate()
            process.join(15)


def sql(db, statement, *values):
    with contextlib.closing(sqlite3.connect(db, timeout=20)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def counters(db, command):
    return [json.loads(text) for (text,) in sql(db, "SELECT counters FROM runs WHERE command = ?", command)]


def saved(folder, text, name="list.txt"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path
