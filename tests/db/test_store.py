import csv
import io
import json
import shutil
import sqlite3

import polars as pl
import pytest

from dnsurvey.db.merge import merge
from support.commands import ROOT, exported, refusal, run, run_json, sql
from support.survey import Survey


def surveyed(db, target="127.9.0.1", server_db=None):
    survey = Survey(db)
    survey.resolve(target, ["127.1.0.1", "127.1.0.2", "127.1.0.1"])
    survey.ask("-2+3.probe.example", "127.1.0.9")
    survey.save(server_db)
    return db


@pytest.mark.parametrize("kind", ["text", "foreign", "newer"])
def test_other_files_are_refused_untouched(db, kind):
    if kind == "text":
        db.write_text("not a database\n" * 20)
    elif kind == "foreign":
        sql(db, "CREATE TABLE notes (text)")
    else:
        sql(surveyed(db), "UPDATE alembic_version SET version_num = '9999'")
    before = db.read_bytes()
    for command in (["pools"], ["serve", "probe.example", "--listen", "127.0.0.1"]):
        assert ("newer dnsurvey" if kind == "newer" else "not a dnsurvey database") in refusal(*command, "--db", db)
    assert db.read_bytes() == before and list(db.parent.iterdir()) == [db]


def test_reading_makes_no_database(db):
    assert "no such database" in refusal("pools", "--db", db) and not db.exists()


@pytest.mark.slow
def test_reading_goes_on_beside_a_writer(db):
    writer = sqlite3.connect(surveyed(db))
    writer.execute("BEGIN IMMEDIATE")
    assert run_json("pools", "--db", db)["pools"] == 1
    writer.close()


def test_merge_joins_vantage_points_once(tmp_path, db):
    server = tmp_path / "server.db"
    sources = [surveyed(tmp_path / f"{n}.db", f"127.9.0.{n}", server) for n in (1, 2)] + [server]
    assert merge(sources, db)["arrivals"] == 8
    assert not +merge([*sources, db], db)
    merge([db], tmp_path / "copy.db")
    assert not +merge([tmp_path / "copy.db"], db)
    assert [row["egress"] for row in exported("resolvers", db)] == [["127.1.0.1", "127.1.0.2"]] * 2


def test_merge_picks_up_what_a_live_run_added(tmp_path, db):
    live = surveyed(tmp_path / "live.db")
    merge([live], db)
    sql(live, "CREATE TABLE extra AS SELECT * FROM arrivals WHERE id = 4")
    sql(live, "UPDATE extra SET id = 5, qname = 'new'")
    sql(live, "INSERT INTO arrivals SELECT * FROM extra")
    sql(live, "UPDATE runs SET stored = stored + 1, commits = commits + 1 WHERE command = 'serve'")
    assert +merge([live], db) == {"arrivals": 1}
    assert sql(db, "SELECT * FROM arrivals") == sql(live, "SELECT * FROM arrivals")


def as_cell(value):
    if isinstance(value, list):
        return " ".join(value)
    if isinstance(value, str):
        return f"'{value}" if value.startswith("-") else value
    return "" if value is None else json.dumps(value)


@pytest.mark.parametrize("table", ["arrivals", "replies", "resolvers", "chains", "pools"])
@pytest.mark.slow
def test_export_formats_agree(tmp_path, db, table):
    rows = exported(table, surveyed(db))
    run("export", table, "--db", db, "-o", tmp_path / "out.parquet")
    assert rows and pl.read_parquet(tmp_path / "out.parquet").to_dicts() == rows
    cells = list(csv.DictReader(io.StringIO(run("export", table, "--db", db).stdout)))
    assert [list(row.items()) for row in cells] == [
        [(key, as_cell(value)) for key, value in row.items()] for row in rows
    ]
    assert not any(cell.startswith(("=", "+", "-", "@")) for row in cells for cell in row.values())


@pytest.mark.slow
def test_a_database_of_the_first_format_opens_whole(tmp_path, db):
    """Later versions may add columns, but must keep these."""
    shutil.copy(ROOT / "tests/db/first_format.db", db)
    run("merge", db, "--db", tmp_path / "merged.db")
    for table, expected in json.loads((ROOT / "tests/db/first_format.json").read_text()).items():
        for path in (db, tmp_path / "merged.db"):
            assert expected and [{key: row[key] for key in expected[0]} for row in exported(table, path)] == expected
    run("report", "--db", db, "-o", tmp_path / "report.html")
