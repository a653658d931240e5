"""A log that is read from the file's pages equals the one that SQLite gives."""

import contextlib
import os
import random
import sqlite3

import polars as pl
import pytest

from dnsurvey.analysis.survey import steps
from dnsurvey.base.errors import DnsurveyError
from dnsurvey.db import columns, replies, resting
from dnsurvey.db.schema.arrivals import arrivals
from dnsurvey.db.schema.scans import replies as replies_table
from dnsurvey.db.store import Database
from dnsurvey.lab.survey.population import make_population
from support.commands import sql
from support.survey import Survey, analysed

WHERE = "tag BETWEEN 0 AND 281474976710655 AND outcome <= 3"
LOGS = [
    (arrivals, steps._COLUMNS | steps._OF_SEVERAL_SERVERS, WHERE),
    (replies_table, replies._COLUMNS, "run_id IN (1)"),
]


@pytest.fixture
def from_pages(monkeypatch):
    """For each chunk that the pages were asked for, whether they gave it."""
    outcomes, read = [], columns._from_pages
    monkeypatch.setattr(columns, "LEAST_FOR_PAGES", 0)
    monkeypatch.setattr(columns, "CHUNK", 700)
    monkeypatch.setattr(columns, "_CHECKED_ROWS", 0)  # or a difference would be mended unseen
    monkeypatch.setattr(columns, "_from_pages", lambda *a: outcomes.append((rows := read(*a)) is not None) or rows)
    return outcomes


def filled(db, seed, page_size=8192):
    draw = random.Random(seed)

    def number(bits, may_lack=False):
        return None if may_lack and draw.random() < 0.2 else draw.getrandbits(draw.randint(0, bits))

    Database(db, create=True).close()
    with contextlib.closing(sqlite3.connect(db, isolation_level=None)) as connection:
        connection.executescript(f"PRAGMA journal_mode = DELETE; PRAGMA page_size = {page_size}; VACUUM; BEGIN")
        for row_id in sorted(draw.sample(range(1, 9000), 3000)):
            time = draw.choice([1.8e9 + draw.random() * 1e6, 1.8e9 + row_id])
            name = draw.choice(["a", "Ab.c", "x" * 40 + "Y", "a" * 31 + "B"])
            tcp, do, cookie, mixed = (draw.getrandbits(1) for _ in range(4))
            row = [row_id, number(20), time, draw.choice(["127.0.0.1", "::1"]), number(16), tcp, name, 1, 80]
            row += [number(16, True), do, cookie, draw.choice([None, "127.0.0.0/24"]), mixed, draw.randint(1, 5)]
            row += [number(32), number(48, True), number(3), number(62, True), number(40, True)]
            connection.execute(f"INSERT INTO arrivals VALUES ({', '.join('?' * len(row))})", row)
            row = [row_id, draw.randint(1, 2), time, number(32), 53, number(16), number(32, True), draw.randint(1, 8)]
            row += [
                number(3, True),
                draw.choice([None, bytes(300)]),
                number(3, True),
                number(40, True),
                0,
                number(32, True),
            ]
            connection.execute(f"INSERT INTO replies VALUES ({', '.join('?' * len(row))})", row)
        connection.executescript("DELETE FROM arrivals WHERE id BETWEEN 2000 AND 3500; PRAGMA journal_mode = WAL")


def read(database, log):
    with database.read() as connection:
        return pl.concat(columns.read_chunks(connection, *log))


@pytest.mark.parametrize("page_size", [512, 4096, 8192])
@pytest.mark.slow
def test_pages_and_sqlite_agree(db, from_pages, page_size):
    filled(db, page_size, page_size)
    for log in LOGS:
        with Database(db) as database, Database(db, set_up=lambda _: None) as plain:
            expected = read(plain, log)
            assert not from_pages and len(expected) > 500
            assert read(database, log).equals(expected) and all(from_pages) and len(from_pages) > 10
        from_pages.clear()


def test_a_whole_analysis_takes_that_way(db, from_pages, monkeypatch):
    survey = Survey(db, targets="127.16.0.0/17")
    survey.meet(make_population(150, 1))
    survey.save()
    found = analysed(db)
    assert len(from_pages) >= 4 and all(from_pages)
    monkeypatch.setattr(columns, "LEAST_FOR_PAGES", 10**9)
    sql(db, "UPDATE replies SET port = 53")
    assert analysed(db) == found


def test_a_file_that_is_being_written_is_read_through_sqlite(db, from_pages):
    filled(db, 1)
    with Database(db, create=True) as writer, Database(db) as reader:
        with writer.write() as connection:
            connection.exec_driver_sql("UPDATE replies SET size = 7")
        assert set(read(reader, LOGS[1])["size"]) == {7} and not from_pages


def test_nothing_is_moved_into_a_resting_file_while_it_is_read(db, from_pages):
    filled(db, 1)
    with Database(db) as reader, reader.read() as connection, contextlib.closing(sqlite3.connect(db, 0)) as writer:
        log = resting.resting_log(connection, "replies")
        before = log.read({"size": "size"}, "1", range(9000))
        writer.executescript("UPDATE replies SET size = 7; PRAGMA wal_checkpoint(FULL)")
        assert log.read({"size": "size"}, "1", range(9000)).equals(before) and before["size"].n_unique() > 100


@pytest.mark.parametrize("change", ["size = -1", "size = 1.5", "size = 65536"])
def test_a_value_that_does_not_fit_is_still_an_error(db, from_pages, change):
    filled(db, 1)
    sql(db, f"UPDATE replies SET run_id = 1, {change} WHERE id = (SELECT max(id) FROM replies)")
    with Database(db) as database, pytest.raises(DnsurveyError, match="size in 1 row"):
        read(database, LOGS[1])


def test_a_row_that_overflows_its_page_and_damaged_pages(db, from_pages):
    filled(db, 1, 512)
    sql(db, "UPDATE replies SET payload = zeroblob(2000) WHERE id < 100")
    with Database(db) as database, Database(db, set_up=lambda _: None) as plain:
        assert read(database, LOGS[1]).equals(read(plain, LOGS[1])) and from_pages.count(False) == 1
        with database.read() as connection:
            log = resting.resting_log(connection, "arrivals")
    draw, sound, refused = random.Random(1), os.pread(log.descriptor, 2**24, 0), 0
    for _ in range(60):
        damaged = bytearray(sound)
        for _ in range(draw.choice([3, 300])):
            damaged[draw.randrange(512, len(sound))] = draw.getrandbits(8)
        with open(db.with_suffix(".damaged"), "w+b") as file:
            file.write(damaged)
            file.flush()
            rows = log._replace(descriptor=file.fileno()).read({"a": "qname", "b": "tag"}, "1", range(9000))
        refused += rows is None
    assert 0 < refused < 60
