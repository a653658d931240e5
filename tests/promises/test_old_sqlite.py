"""SQLite 3.31 is the oldest that works."""

import sqlite3

import pytest

from dnsurvey.base.errors import DnsurveyError
from dnsurvey.db.bulk import insert_flat
from dnsurvey.db.schema.arrivals import arrivals
from dnsurvey.db.store import Database, driver_of


@pytest.mark.parametrize(("limit", "statements"), [(999, 3 + 1), (32766, 2 + 50)])
def test_bulk_inserts_fill_the_variable_limit_and_keep_within_it(db, limit, statements):
    columns = ("time", "source", "port", "tcp", "size", "dnssec_ok", "cookie", "mixed_case", "outcome", "tag", "step")
    columns += ("qtype",)
    rows = [(n, "127.0.0.1", *range(n, n + 10)) for n in range(250)]
    with Database(db, create=True) as database, database.write() as connection:
        driver, executed = driver_of(connection), []
        driver.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, limit)
        if driver.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) < limit:
            pytest.skip("this SQLite's limit cannot be raised so far")
        driver.set_trace_callback(executed.append)
        insert_flat(connection, arrivals, columns, [value for row in rows for value in row], run_id=1)
        assert len(executed) == statements  # of 83 or 100 rows, then of one
        assert driver.execute(f"SELECT {', '.join(columns)} FROM arrivals ORDER BY id").fetchall() == rows


def test_an_older_sqlite_is_refused_before_anything_is_written(db, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version", "3.30.1")
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 30, 1))
    with pytest.raises(DnsurveyError, match=r"needs SQLite 3\.31 or later; this Python has 3\.30\.1"):
        Database(db, create=True)
    assert not db.exists()
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 31, 0))
    Database(db, create=True).close()
