"""kill -9, many times for each command that writes. Each moment is a point in the command's progress, not a time."""

import itertools
import json
import os
import random
import socket
import sqlite3
import time
from contextlib import closing, contextmanager, suppress

import pytest

from dnsurvey.lab.channels.domains import Domain, list_text, make_domains, make_list
from dnsurvey.lab.channels.name_servers import hosted
from dnsurvey.lab.dpar.captures import START, write_capture
from dnsurvey.lab.machine.programs import wait_until
from dnsurvey.protocol.probe import ProbeKey
from dnsurvey.scanner.engine.io.outlet import query_template
from support.commands import exported, run, run_json, saved, sql
from support.forked import forked
from support.kills import counting_statements, killed_at
from support.sink import Sink, scan_arguments
from support.survey import Survey

pytestmark = pytest.mark.slow

KILLS = int(os.environ.get("KILLS", "8"))
PATIENCE = 60


def moments(amounts):
    """Pairs of an SQL statement's number, or None, and an amount of work. The kill comes at whichever is first.

    Some fall where the database is made, some after `amounts` of work, and some where it is opened again.
    """
    enough, step = max(amounts), max(1, 50 // KILLS)
    yield from ((statement, enough) for statement in range(2, 42, 2 * step))
    yield from ((None, amount) for amount in amounts)
    yield from ((statement, enough) for statement in range(1, 21, step))


def assert_sound(db):
    if db.exists():
        assert sql(db, "PRAGMA integrity_check") == [("ok",)] and not sql(db, "PRAGMA foreign_key_check")


@contextmanager
def killed(arguments, db, statement=None, settings=None):
    """The command runs until that SQL statement, or to the end of the block."""
    with forked(arguments, settings=killed_at(statement) | (settings or {})) as process:
        yield process
    assert process.exitcode == -9
    assert_sound(db)


def wait_for(process, progress, goal):
    assert wait_until(lambda: not process.is_alive() or progress() >= goal, PATIENCE)


def count(db, table, what="*"):
    with suppress(sqlite3.OperationalError):
        return sql(db, f"SELECT count({what}) FROM {table}")[0][0] if db.exists() else 0
    return 0


def test_scan(db):
    targets, rate = 16_000, 2000
    # It waits for replies until it is killed, however slowly they come.
    arguments = scan_arguments(db, "127.16.0.0/16", "--max-targets", targets, "--rate", rate, "--cooldown", 600)
    arguments.append("--resume")
    with Sink(lambda target, wire: [(target, wire[:2] + b"\x81\x85" + bytes(8))]) as sink:
        for statement, probes in moments([1, 150, 2400, 600, 2600, 20, 2400, 1100, 2600, 300]):
            asked, before = set(sink.targets), len(sink.targets)
            with killed(arguments, db, statement) as process:
                wait_for(process, lambda: len(sink.targets), before + probes)
            assert sum(target in asked for target in sink.targets[before:]) <= rate  # a second's targets
        assert rate < len(set(sink.targets)) < targets
        with killed([*arguments, "--rate", 6000], db) as process:
            wait_for(process, lambda: count(db, "replies", "DISTINCT target"), targets)
        summary = run_json(*arguments, "--rate", 6000, "--cooldown", 0)
    assert len(set(sink.targets)) == summary["replies"]["error"] == targets and count(db, "scans") == 1


def test_serve(db):
    key, numbers, must_have = ProbeKey(bytes(16)), itertools.count(), set()
    template = query_template("probe.example", False)

    def exchanges(process):
        """The label of each answered query, when it was asked, and when its answer came."""
        asked, deadline = {}, time.monotonic() + PATIENCE
        while process.is_alive():
            assert time.monotonic() < deadline
            asked[label := key.label(next(numbers))] = time.monotonic()
            sock.sendto(template[:13] + label.encode() + template[29:], ("127.0.1.53", 53))
            with suppress(TimeoutError):
                if (label := sock.recv(512)[13:29].decode()) in asked:
                    yield label, asked[label], time.monotonic()
                time.sleep(0.002)

    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(0.01)
        # With 2 ms between them, 600 answers outlast the second that may be lost.
        for statement, answers in moments([1, 10, 45, 600, 25, 60, 3, 100, 600, 80]):
            with killed(["serve", "probe.example", "--listen", "127.0.1.53", "--db", db], db, statement) as process:
                done = list(itertools.islice(exchanges(process), answers))
            alive_at = max((asked for _, asked, _ in done), default=0)
            must_have |= {label for label, _, answered in done if answered < alive_at - 1}
    stored = [name[:16] for (name,) in sql(db, "SELECT qname FROM arrivals")]
    assert len(must_have) > 100 and must_have <= set(stored) and len(set(stored)) == len(stored)
    assert sql(db, "SELECT sum(stored) FROM runs") == [(len(stored),)]
    assert {server["state"] for server in json.loads(run("status", "--db", db, "--json").stdout)["servers"]} == {
        "interrupted"
    }


@pytest.mark.soak
def test_channels(network, tmp_path, db):
    domains = [d for d in make_domains(ipv6=False) if not {"silent", "drops-tcp"} & set(d.servers)]
    listed = make_list(domains + [Domain(f"d{n}.example", ["nsd"]) for n in range(500)])
    with hosted(
        network, [entry.domain for entry in listed if entry.domain and entry.name == entry.domain.name], tmp_path
    ) as lab:
        arguments = ["channels", "measure", saved(tmp_path, list_text(listed)), "--root-hints", lab.root_hints]
        arguments += ["--trust-anchor", lab.trust_anchor, "--allow-reserved", "--concurrency", 3, "--db", db]
        for statement, more in moments([1, 1, 1, 1, 8] * 2):
            before = count(db, "domains")
            with killed([*arguments, *["--resume"] * count(db, "rounds")], db, statement) as process:
                wait_for(process, lambda: count(db, "domains"), before + more)
        assert 0 < count(db, "domains") < len(listed)
        run(*arguments, "--resume", "--rate", 0, "--concurrency", 20)
    true = {entry.name: {key: entry.truth()[key] for key in ("tcp", "dnssec", "udq", "chain")} for entry in listed}
    assert {row["domain"]: {key: row[key] for key in true[row["domain"]]} for row in exported("domains", db)} == true


def interrupted_each_time(tmp_path, arguments, contents, settings=None):
    """Each kill meets a new database, at one of an unbroken run's SQL statements."""
    whole, tally, partial = tmp_path / "whole.db", tmp_path / "statements", 0
    with forked([*arguments, "--db", whole], settings=counting_statements(tally) | (settings or {})) as process:
        process.join(PATIENCE)
    assert process.exitcode == 0
    expected = contents(whole)
    for statement in random.Random(1).sample(range(1, int(tally.read_text()) + 1), KILLS):
        db = tmp_path / f"{statement}.db"
        with killed([*arguments, "--db", db], db, statement, settings) as process:
            process.join(PATIENCE)
        partial += count(db, "runs") > 0 and contents(db) != expected
        run(*arguments, "--db", db)
        assert contents(db) == expected
    assert partial, "no kill fell between two commits"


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
