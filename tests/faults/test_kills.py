"""kill -9 at random moments, 50 times for each command that writes."""

import itertools
import random
import socket
import sqlite3
import time
from contextlib import closing, suppress

import pytest

from dnsurvey.lab.channels.domains import Domain, list_text, make_domains, make_list
from dnsurvey.lab.channels.name_servers import hosted
from dnsurvey.lab.dpar.captures import START, write_capture
from dnsurvey.protocol.probe import ProbeKey
from dnsurvey.scanner.survey.outlet import query_template
from support.commands import exported, run, run_json, saved, sql
from support.forked import forked
from support.sink import Sink, scan_arguments
from support.survey import Survey

KILLS = 50


def moments(longest):
    """Most are early, where the database is being opened; the rest reach the commits."""
    draw = random.Random(1)
    return [longest * draw.random() ** 2 for _ in range(KILLS)]


def assert_sound(db):
    if db.exists():
        assert sql(db, "PRAGMA integrity_check") == [("ok",)] and not sql(db, "PRAGMA foreign_key_check")


def kill_after(seconds, arguments, db, settings=None):
    with forked(arguments, settings=settings) as process:
        process.join(seconds)
    assert process.exitcode in (0, -9)
    assert_sound(db)
    return process.exitcode == -9


def count(db, table):
    with suppress(sqlite3.OperationalError):
        return sql(db, f"SELECT count(*) FROM {table}")[0][0] if db.exists() else 0
    return 0


def test_scan(db):
    arguments = scan_arguments(
        db, "127.16.0.0/16", "--max-targets", 20_000, "--rate", 2000, "--cooldown", 0.2, "--resume"
    )
    with Sink(lambda target, wire: [(target, wire[:2] + b"\x81\x85" + bytes(8))]) as sink:
        for moment in moments(1.2):
            asked, before = set(sink.targets), len(sink.targets)
            assert kill_after(moment, arguments, db)
            assert sum(target in asked for target in sink.targets[before:]) <= 2000
        assert count(db, "replies") > 2000
        summary = run_json(*arguments, "--rate", 15_000)
    assert len(set(sink.targets)) == summary["replies"]["error"] == 20_000 and count(db, "scans") == 1


def test_serve(db):
    key, numbers, must_have = ProbeKey(bytes(16)), itertools.count(), set()
    template = query_template("probe.example", False)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(0.01)
        for moment in moments(1.6):
            asked, answered = set(), {}
            with forked(["serve", "probe.example", "--listen", "127.0.1.53", "--db", db]) as process:
                end = time.monotonic() + moment
                while time.monotonic() < end:
                    asked.add(label := key.label(next(numbers)))
                    sock.sendto(template[:13] + label.encode() + template[29:], ("127.0.1.53", 53))
                    with suppress(TimeoutError):
                        answered[sock.recv(512)[13:29].decode()] = time.monotonic()
                        time.sleep(0.002)
            assert process.exitcode == -9
            assert_sound(db)
            must_have |= {label for label, when in answered.items() if when < end - 1} & asked
    stored = [name[:16] for (name,) in sql(db, "SELECT qname FROM arrivals")]
    assert len(must_have) > 100 and must_have <= set(stored) and len(set(stored)) == len(stored)
    assert sql(db, "SELECT sum(stored) FROM runs") == [(len(stored),)]
    assert "were killed" in run("pools", "--db", db).stdout


def test_channels(network, tmp_path, db):
    domains = [d for d in make_domains(ipv6=False) if not {"silent", "drops-tcp"} & set(d.servers)]
    listed = make_list(domains + [Domain(f"d{n}.example", ["nsd"]) for n in range(500)])
    with hosted(
        network, [entry.domain for entry in listed if entry.domain and entry.name == entry.domain.name], tmp_path
    ) as lab:
        arguments = ["channels", "measure", saved(tmp_path, list_text(listed)), "--root-hints", lab.root_hints]
        arguments += ["--trust-anchor", lab.trust_anchor, "--allow-reserved", "--concurrency", 3, "--db", db]
        for moment in moments(1):
            assert kill_after(moment, [*arguments, *["--resume"] * count(db, "rounds")], db)
        assert 0 < count(db, "domains") < len(listed)
        run(*arguments, "--resume", "--rate", 0, "--concurrency", 20)
    true = {entry.name: {key: entry.truth()[key] for key in ("tcp", "dnssec", "udq", "chain")} for entry in listed}
    assert {row["domain"]: {key: row[key] for key in true[row["domain"]]} for row in exported("domains", db)} == true


def interrupted_each_time(tmp_path, arguments, contents, settings=None):
    """Each kill meets a new database, at some moment of an unbroken run's time."""
    run(*arguments, "--db", tmp_path / "warm.db")
    began = time.monotonic()
    kill_after(60, [*arguments, "--db", tmp_path / "whole.db"], tmp_path / "whole.db", settings)
    draw, seconds, kills, partial = random.Random(1), time.monotonic() - began, 0, 0
    expected = contents(tmp_path / "whole.db")
    for attempt in range(10 * KILLS):
        db = tmp_path / f"{attempt}.db"
        if kill_after(draw.uniform(0, seconds), [*arguments, "--db", db], db, settings):
            partial += bool(count(db, "runs"))
            run(*arguments, "--db", db)
            assert contents(db) == expected
            if (kills := kills + 1) == KILLS:
                break
    assert kills == KILLS and partial


def test_ingest(tmp_path):
    for index in range(10):
        queries = [(f"10.0.{n % 9}.{n % 200 + 1}", ("udp", "cookie", "tcp")[n % 3]) for n in range(index, index + 900)]
        write_capture(tmp_path / f"ditl/{'ab'[index % 2]}-root/{index}.pcap.gz", queries, START + 86400 * (index % 3))
    totals = "SELECT source, day, high, sum(udp), sum(cookie), sum(tcp) FROM clients JOIN tallies ON tally_id = id"
    interrupted_each_time(
        tmp_path,
        ["dpar", "ingest", tmp_path / "ditl"],
        lambda db: (sql(db, f"{totals} GROUP BY 1, 2, 3"), count(db, "captures")),
        {"dnsurvey.ingest.ledger._MAX_PENDING_ROWS": 0},  # a commit for each file
    )


@pytest.mark.timeout(300)
def test_merge(tmp_path):
    def contents(db):
        with closing(sqlite3.connect(db)) as connection:
            return list(connection.iterdump())

    sources = [tmp_path / f"source{n}.db" for n in range(4)]
    for n, source in enumerate(sources):
        survey = Survey(source)
        for host in range(1, 100):
            survey.resolve(f"127.9.{n}.{host}", ["127.1.0.1", "127.1.0.2", "127.1.0.1"])
        survey.save()
    interrupted_each_time(tmp_path, ["merge", *sources], contents)
