"""Asking again, and looking up what was asked, on real sockets."""

import time
from collections import Counter
from ipaddress import IPv4Network

import pytest

from dnsurvey.analysis.study.lookup import look_up
from dnsurvey.db.log_index import read_log_index
from dnsurvey.db.store import Database
from support.commands import refusal, run, run_json, saved, sql
from support.sink import answering, scan_arguments

pytestmark = pytest.mark.slow


def hosts(*numbers):
    return {f"127.16.0.{number}" for number in numbers}


def again(db, which, *more):
    return [
        "scan",
        "--zone",
        "probe.example",
        "--allow-reserved",
        "--db",
        db,
        "--again",
        which,
        "--cooldown",
        0.3,
        *more,
    ]


def listed(*arguments):
    return set(run(*arguments, "--dry-run").stdout.split())


def test_found_and_silent_targets_are_asked_again_within_all_opt_outs(tmp_path, db):
    then = saved(tmp_path, "127.16.0.0/29", "then")
    with answering(db, hosts(1, 10, 11, 12), hosts(13)):
        run(*scan_arguments(db, "127.16.0.0/27", "--survey", "first", "--blocklist", then, "--cooldown", 0.3))
    assert listed(*again(db, "found")) == hosts(10, 11, 12)
    assert listed(*again(db, "silent")) == hosts(8, 9, *range(14, 32))
    then.write_text("127.16.0.10\n127.16.0.30")
    now = ["--blocklist", saved(tmp_path, "127.16.0.31", "now")]
    with answering(db, hosts(1, 11, 20, 30, 31)) as sink:
        run(*again(db, "silent", *now))
    assert set(sink.targets) == hosts(8, 9, *range(14, 30))
    (survey,) = run_json("pools", "--db", db)["surveys"]
    assert (survey["name"], survey["open_resolvers"], survey["found_on_retry"], survey["sampled"]) == ("first", 4, 1, 1)

    then.unlink()
    with answering(db, hosts(10, 11, 20, 25)) as sink:
        run(*again(db, "found", "--from", "first", "--survey", "second"))
        run(*again(db, "found", "--survey", "second", "--resume"))
    assert set(sink.targets) == hosts(11, 12, 20)
    found = run_json("compare", "first", "second", "--db", db)
    assert [found[key] for key in ("stayed", "appeared", "gone", "not_compared")] == [2, 0, 1, 1]
    assert "of its own" in refusal(*again(db, "found", "--from", "first", "--survey", "first"))
    assert "give no target" in refusal(*again(db, "found", "127.16.0.1"))

    run("forget", "127.16.0.11", "--db", db, "--yes")
    assert listed(*again(db, "found", "--from", "first")) == hosts(12, 20)
    assert not listed(*again(db, "silent", "--from", "first")) & hosts(11)


def test_lookup_says_when_each_address_was_probed_or_why_not(tmp_path, db):
    blocked = ["--blocklist", saved(tmp_path, "127.16.0.0/28")]
    arguments = scan_arguments(db, "127.16.0.0/24", *blocked, "--seed", 1, "--shard", "1/2", "--max-targets", 100)
    order = run(*arguments, "--dry-run").stdout.split()
    began = time.time()
    with answering(db, order[:1], order[1:2]) as sink:
        run(*arguments, "--rate", 50, "--cooldown", 0.3)

    def visit(address):
        (found,) = run_json("lookup", address, "--db", db)["scans"]
        return found

    for address, outcome in ((order[0], "answer"), (order[1], "error"), (order[2], None), (order[99], None)):
        found = visit(address)
        assert (found["scan"], found["probed"], found["outcome"], found["opted_out"]) == (1, True, outcome, False)
        assert found["time"] == pytest.approx(sink.times[sink.targets.index(address)], abs=30)
    assert visit(order[2])["time"] < visit(order[99])["time"] - 1
    unsent = [
        run(*arguments[:-2], "--dry-run").stdout.split()[100],
        min(hosts(*range(16, 256)) - listed(*arguments[:-2])),
    ]
    reasons = ["not in the sample", "in another shard", "not a target, or blocked", "opted out"]
    for address, reason in zip([*unsent, "127.17.0.1", "::ffff:127.16.0.3"], reasons, strict=True):
        found = visit(address)
        assert (found["probed"], found["time"], found["reason"]) == (False, None, reason)
    assert found["opted_out"] and began < found["opted_out_since"] < sink.times[0]
    assert "opted out" in run("lookup", "127.16.0.3", "--db", db).stdout

    sql(db, "DELETE FROM stretches")  # as the first release left it
    found = visit(order[99])
    assert found["time_is_rough"] and began < found["time"] < time.time()
    sql(db, "UPDATE scans SET position = 50")
    assert visit(order[99])["reason"] == "not yet reached"


def test_lookup_finds_early_late_and_new_replies_once_the_log_is_indexed(db, monkeypatch):
    monkeypatch.setattr("dnsurvey.db.columns.CHUNK", 4)
    arguments = scan_arguments(db, "127.16.0.0/27", "--seed", 1, "--cooldown", 0.3)
    order = run(*arguments, "--dry-run").stdout.split()
    with answering(db, order[::2], order[1::4]):
        run(*arguments)

    sql(db, "UPDATE replies SET id = 100 WHERE id = 1")  # the first target's reply came last

    def outcomes():
        with Database(db) as database:
            return [[visit.outcome for visit in look_up(database, IPv4Network(a)).scans] for a in order]

    with Database(db) as database, database.write() as connection:
        (index := read_log_index(connection)).save(connection)
        assert sum(map(len, index.ids_of_replies(connection, {1: 22}))) <= 8
    first = ["answer", "error", "answer", None] * 8
    assert outcomes() == [[outcome] for outcome in first]
    with answering(db, order[3::4]):
        run(*arguments, "--survey", "second")
    assert outcomes() == [[outcome, "answer" if n % 4 == 3 else None] for n, outcome in enumerate(first)]


def test_resume_goes_by_the_survey_that_the_targets_come_from(db):
    for name, opened in (("a", hosts(1, 2)), ("b", hosts(3))):
        with answering(db, opened):
            run(*scan_arguments(db, "127.16.0.0/29", "--survey", name, "--cooldown", 0.3))
    for name, opened in (("a", hosts(1, 2)), ("b", hosts(3)), ("a", set())):
        with answering(db, hosts(1, 2, 3)) as sink:
            run(*again(db, "found", "--from", name, "--resume"))
        assert set(sink.targets) == opened


def test_failed_targets_duplicates_and_rechecks_are_accounted_for(db):
    sink = answering(db, hosts(*range(1, 21)), hosts(21))
    reply = sink.reply
    sink.reply = lambda target, wire: reply(target, wire) * 2
    with sink:
        run(*scan_arguments(db, "127.16.0.0/27", "--cooldown", 0.3, "--rate", 20))
    assert run_json("status", "--db", db)["scans"][0]["hit_rate"] == 20 / 32
    assert listed(*again(db, "failed")) == hosts(0, *range(21, 32))
    with Database(db) as database:
        visits = {a: look_up(database, IPv4Network(a)).scans[0] for a in hosts(*range(32))}
    assert {a: len(visit.times) for a, visit in visits.items()} == Counter(sink.targets)
    assert sum(visit.rechecks for visit in visits.values()) == len(sink.targets) - 32 > 0
