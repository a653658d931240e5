"""Outputs replace nothing of value, private files stay private, and a full disk loses nothing."""

import contextlib
import ctypes
import os
import shutil
import sqlite3
import subprocess

import pytest
from typer.testing import CliRunner

from dnsurvey.base.errors import IncompleteError, InputError
from dnsurvey.cli.main import app
from dnsurvey.db import store
from dnsurvey.db.store import Database
from support.commands import ROOT, run, run_json, saved, sql
from support.survey import Survey

WRITERS = {"export": ["export", "resolvers", "-o"], "report": ["report", "-o"], "figure": ["pools", "--figure"]}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    survey = Survey(tmp_path_factory.mktemp("files") / "source.db")
    survey.resolve("127.9.0.1", ["127.1.0.1"] * 2)
    survey.save()
    return survey.db


def error_of(*words):
    return CliRunner().invoke(app, list(map(str, words))).exception


def mode(path):
    return path.stat().st_mode & 0o777


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("victim", ["own database", "other database", "log", "random key", "hex key", "input"])
def test_no_output_replaces_a_database_a_key_or_an_input(source, tmp_path, db, writer, victim):
    shutil.copy(source, db)
    ranges = saved(tmp_path, "127.1.0.0/16", "ranges")
    path = {
        "own database": db,
        "other database": shutil.copy(source, tmp_path / "other"),
        "log": tmp_path / "other-wal",
        "random key": saved(tmp_path, bytes(range(100, 132)), "k"),
        "hex key": saved(tmp_path, "0f" * 32 + "\n", "h"),
        "input": ranges,
    }[victim]
    (link := tmp_path / "out.svg").symlink_to(path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir() if file.exists() and not file.samefile(db)}
    error = error_of(*WRITERS[writer], link, "--db", db, "--operators", f"public={ranges}")
    assert isinstance(error, InputError) and "name another file" in str(error)
    assert {file: file.read_bytes() for file in before} == before and sql(db, "SELECT count(*) FROM scans") == [(1,)]


def test_the_pseudonym_key_and_a_part_of_the_report(source, tmp_path):
    key = saved(tmp_path, "a pass phrase that looks like any text", "k")
    assert "inputs" in str(error_of("export", "resolvers", "--db", source, "--pseudonymise", key, "-o", key))
    os.link(source, tmp_path / "1-challenges-needed-the-paper-s-table-1.csv")
    assert "database" in str(error_of("report", "--db", source, "-o", tmp_path / "r.html", "--parts", tmp_path))


def test_no_output_is_added_to_a_database_through_a_descriptor(source, db):
    shutil.copy(source, db)
    with open(db, "rb") as file:
        assert "a database" in str(error_of("export", "resolvers", "--db", source, "-o", f"/dev/fd/{file.fileno()}"))


def test_modes_and_links_are_kept_and_a_database_is_private(source, tmp_path, db):
    (earlier := saved(tmp_path, "earlier", "earlier.csv")).chmod(0o640)
    (link := tmp_path / "link.csv").symlink_to(earlier)
    assert error_of("export", "resolvers", "--db", source, "-o", link) is None
    assert link.is_symlink() and mode(earlier) == 0o640 and "127.9.0.1" in earlier.read_text()
    with Database(db, create=True) as database, database.write():
        assert [mode(path) for path in tmp_path.glob("test.db*")] == [0o600] * 3


@pytest.fixture
def disk(tmp_path):
    assert ctypes.CDLL(None).unshare(0x20000) == 0  # mounts of our own
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    (folder := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", folder], check=True)
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.slow
def test_a_full_disk_keeps_earlier_files_and_lets_a_database_be_read(source, tmp_path, disk):
    db, earlier = shutil.copy(source, disk), saved(disk, "earlier", "earlier")
    with contextlib.suppress(OSError):
        (disk / "filler").write_bytes(bytes(2**20))
    (link := tmp_path / "link.pdf").symlink_to(earlier)
    assert isinstance(error_of("pools", "--db", source, "--figure", link), IncompleteError)
    for kind in ("csv", "parquet"):
        failed = run("export", "arrivals", "--db", db, "--format", kind, "-o", link, status=1, cwd=".")
        assert "No space left" in failed.stderr
    assert earlier.read_text() == "earlier" and len(list(disk.iterdir())) == 3
    assert run_json("lookup", "127.9.0.1", "--db", db, cwd=".")["scans"][0]["outcome"] == "answer"


@pytest.fixture
def could_write(db, monkeypatch):
    """For each checkpoint, whether another writer could commit as it began, which SQLite's WAL-reset bug needs."""
    could_write, connect = [], sqlite3.connect

    def trace(statement):
        if "wal_checkpoint" in statement:
            with contextlib.closing(connect(db, timeout=0)) as rival:
                could_write.append(False)
                with contextlib.suppress(sqlite3.OperationalError):
                    could_write[-1] = bool(rival.execute("BEGIN IMMEDIATE"))

    def traced(*arguments, **options):
        (connection := connect(*arguments, **options)).set_trace_callback(trace)
        return connection

    monkeypatch.setattr(sqlite3, "connect", traced)
    return could_write


def test_no_writer_can_commit_into_a_checkpoint_after_a_migration(db, could_write):
    """SQLite runs even a TRUNCATE checkpoint without the write lock, if another has that."""
    shutil.copyfile(ROOT / "tests/db/first_format.db", db)
    sql(db, "PRAGMA journal_mode = WAL")
    with Database(db) as database, database.read() as connection:
        assert connection.info["resting_file"] and not any(could_write)


def test_no_other_writer_can_commit_during_a_checkpoint(db, monkeypatch, could_write):
    monkeypatch.setattr(store, "LOG_BYTES", 100_000)
    with Database(db, create=True) as database:
        for number in range(50):
            with database.write() as connection:
                assert connection.exec_driver_sql("PRAGMA wal_autocheckpoint").scalar() == 0
                connection.exec_driver_sql("INSERT INTO secrets VALUES (?, zeroblob(30000))", (str(number),))
        assert os.path.getsize(f"{db}-wal") < 200_000 and os.path.getsize(db) > 1_000_000
    assert 5 < len(could_write) < 40 and not any(could_write)
