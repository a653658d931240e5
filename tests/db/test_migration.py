"""Databases of the first format: migrated where that is harmless, and else read as they are."""

import contextlib
import ctypes
import shutil
import sqlite3
import subprocess

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import create_engine, inspect

from dnsurvey.db.formats import upgrade
from dnsurvey.db.schema import REVISION, metadata
from dnsurvey.db.store import Database
from support.commands import ROOT, exported, refusal, run, run_json, sql
from support.forked import forked
from support.kills import killed_at
from support.sink import PORT, Sink

RELEASED = ROOT / "tests/promises/releases/1.0.0/survey.db"


@pytest.fixture
def old(db):
    shutil.copy(RELEASED, db)
    return db


def revision(db):
    return sql(db, "SELECT version_num FROM alembic_version")[0][0]


def structure(connection):
    inspector = inspect(connection)
    parts = (inspector.get_columns, inspector.get_pk_constraint, inspector.get_foreign_keys, inspector.get_indexes)
    parts += (inspector.get_unique_constraints,)
    found = connection.exec_driver_sql(
        "SELECT type, name, sql FROM sqlite_master WHERE name != 'alembic_version'"
    ).all()
    return {
        name: ([sorted(map(repr, part(name))) for part in parts], "WITHOUT ROWID" in text) if kind == "table" else text
        for kind, name, text in found
        if not name.startswith("sqlite_autoindex_alembic")
    } | {"log_state rows": connection.exec_driver_sql("SELECT * FROM log_state").all()}


def test_migrations_build_what_a_new_database_has(old, tmp_path):
    pages = set(sql(old, "SELECT name, rootpage FROM sqlite_master"))
    with (
        create_engine("sqlite://").begin() as from_nothing,
        Database(old) as opened,
        opened.read() as migrated,
        Database(tmp_path / "new.db", create=True) as made,
        made.read() as new,
    ):
        upgrade(from_nothing)
        assert compare_metadata(MigrationContext.configure(migrated), metadata) == []
        assert structure(new) == structure(migrated) == structure(from_nothing)
    assert revision(old) == revision(tmp_path / "new.db") == REVISION
    assert pages <= set(sql(old, "SELECT name, rootpage FROM sqlite_master")), "a table was rebuilt"


@pytest.mark.slow
def test_migrating_says_so_once(old):
    assert run("pools", "--db", old).stderr == f"{old}: migrating from format 0001 to {REVISION}\n"
    assert run("pools", "--db", old).stderr == ""


@contextlib.contextmanager
def read_only_mount(folder):
    assert ctypes.CDLL(None).unshare(0x20000) == 0  # mounts of our own
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    subprocess.run(["mount", "--bind", "-o", "ro", folder, folder], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.parametrize(
    "how", ["marked", pytest.param("mounted", marks=pytest.mark.soak), "mounted with a log", "busy"]
)
@pytest.mark.slow
def test_a_file_that_cannot_be_written_opens_whole_and_untouched(old, tmp_path, how):
    (folder := tmp_path / "archive").mkdir()
    with contextlib.ExitStack() as stack:
        if how == "mounted with a log":  # as after a crash: the last commit is only in the -wal file
            crashed = stack.enter_context(contextlib.closing(sqlite3.connect(old, isolation_level=None)))
            crashed.execute("DELETE FROM replies WHERE id = (SELECT min(id) FROM replies WHERE outcome = 1)")
            shutil.copy(f"{old}-wal", folder)
        archived = folder / shutil.copy(old, folder)
        expected = run_json("pools", "--db", old), exported("domains", old)
        before = {path: path.read_bytes() for path in folder.iterdir()}
        if how == "marked":
            archived.chmod(0o444)
        elif how == "busy":
            stack.enter_context(contextlib.closing(sqlite3.connect(archived))).execute("BEGIN IMMEDIATE")
        else:
            stack.enter_context(read_only_mount(folder))
        assert run_json("pools", "--db", archived, cwd=".") == expected[0]
        assert len(run("export", "domains", "--db", archived, cwd=".").stdout.splitlines()) == len(expected[1]) + 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_merge_never_writes_to_a_source(old, tmp_path):
    assert "no such database" in refusal("merge", old, tmp_path / "missing.db", "--db", tmp_path / "all.db")
    run("merge", old, "--db", tmp_path / "all.db")
    assert old.read_bytes() == RELEASED.read_bytes() and not list(tmp_path.glob("test.db-*"))


def test_an_older_writer_is_unharmed(old):
    """It goes on with the statements that it had prepared."""
    with contextlib.closing(sqlite3.connect(old, isolation_level=None)) as writer:
        copies = []
        for table in ("arrivals", "replies", "runs", "scans"):
            names = [row[1] for row in writer.execute(f"PRAGMA table_info({table})") if row[1] != "id"]
            values = ", ".join("hex(randomblob(8))" if name == "uuid" else f'"{name}"' for name in names)
            copies.append(f"INSERT INTO {table} ({', '.join(names)}) SELECT {values} FROM {table} LIMIT 1")
        for _ in range(2):
            assert [writer.execute(statement).rowcount for statement in copies] == [1] * 4
            Database(old).close()
    assert revision(old) == REVISION


@pytest.mark.slow
def test_a_kill_leaves_one_format_or_the_other(tmp_path):
    expected, formats = run_json("pools", "--db", shutil.copy(RELEASED, tmp_path / "whole.db")), set()
    for statement in range(5, 150, 24):
        db = shutil.copy(RELEASED, tmp_path / f"{statement}.db")
        with forked(["pools", "--db", db], settings=killed_at(statement)) as process:
            process.join(60)
        formats |= {revision(db)} if process.exitcode == -9 else set()
        assert run_json("pools", "--db", db) == expected
    assert formats == {"0001", REVISION}


@pytest.mark.slow
def test_a_scan_that_the_first_release_began_resumes(old):
    sql(old, f"UPDATE scans SET position = size - 5, port = {PORT}")
    sql(old, "UPDATE runs SET parameters = json_set(parameters, '$.blocklists', json('{}')) WHERE command = 'scan'")
    resume = ["scan", "--zone", "probe.example", "--db", old, "--resume", "--cooldown", 0]
    left = run(*resume, "--dry-run").stdout.split()
    with Sink() as sink:
        assert run_json(*resume)["finished"]
    assert len(left) == 5 and " ".join(left) in " ".join(sink.targets)
    assert set(sink.targets) - set(left) <= {row["address"] for row in exported("resolvers", old)}  # its checks
