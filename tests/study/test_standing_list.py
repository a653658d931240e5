"""The standing list of opt-outs, the slips that a scan warns of, and every role in a look-up."""

import ipaddress
import random
from pathlib import Path

import pytest

from dnsurvey import api
from dnsurvey.db import opt_outs
from dnsurvey.db.store import Database
from dnsurvey.lab.machine.programs import wait_until
from support.commands import refusal, run, run_json, saved, sql
from support.forked import forked
from support.sink import Sink, scan_arguments
from support.survey import Survey, caution_kinds


def planned(db, *options, targets="127.16.0.0/28"):
    done = run(*scan_arguments(db, targets, *options), "--dry-run")
    return {int(address.split(".")[3]) for address in done.stdout.split()}, done.stderr


def prefixes(db):
    return [entry["prefix"] for entry in run_json("opt-out", "--db", db)["opt_outs"]]


@pytest.mark.slow
def test_it_binds_scans_and_travels_with_merge_in_any_order(db, tmp_path):
    run(
        "opt-out",
        "127.16.0.0/29",
        saved(tmp_path, "127.16.0.9-127.16.0.10\n2001:db8::/48"),
        "--note",
        "\x1b[2J",
        "--db",
        db,
    )
    assert run_json("opt-out", "::ffff:127.16.0.9", "--db", db)["added"] == 0
    assert planned(db)[0] == {8, *range(11, 16)} and "\x1b" not in run("opt-out", "--db", db).stdout
    run("merge", db, "--db", before := tmp_path / "before.db")
    run("opt-out", "127.16.0.2", "--lift", "--db", db)
    assert "none of these" in refusal("opt-out", "127.16.0.2", "--lift", "--db", db)
    run("forget", "127.16.0.0/24", "--db", db, "--yes")
    for number, order in enumerate(([db, before], [before, db])):
        run("merge", *order, "--db", merged := tmp_path / f"{number}.db")
        assert prefixes(merged) == prefixes(db) and planned(merged)[0] == {2, 8, *range(11, 16)}


@pytest.mark.parametrize("seed", range(10))
def test_what_is_added_and_lifted_gives_the_set_that_it_should(db, seed):
    draw, expected = random.Random(seed), set()
    with Database(db, create=True) as database, database.write() as connection:
        for _ in range(12):
            some = [ipaddress.ip_network((2**24 + draw.randrange(256), draw.randint(25, 32)), False) for _ in range(3)]
            addresses = {address for prefix in some for address in prefix}
            if draw.random() < 0.6:
                opt_outs.add(connection, some, None)
                expected |= addresses
            else:
                opt_outs.lift(connection, some)
                expected -= addresses
            assert {address for prefix in opt_outs.prefixes_in(connection) for address in prefix} == expected


@pytest.mark.slow
def test_it_binds_a_running_scan_once_the_command_has_returned(db):
    with Sink() as sink, forked(scan_arguments(db, "127.16.0.0/21", "--rate", 300, "--cooldown", 0)) as scan:
        assert wait_until(lambda: len(sink.targets) > 20, 30)
        assert "binds what is running" in run("opt-out", "127.16.0.0/22", "--db", db).stdout
        asked = len(sink.targets)
        scan.join(60)
    assert scan.exitcode == 0 and {int(target.split(".")[2]) for target in sink.targets[asked:]} == {4, 5, 6, 7}
    (visit,) = run_json("lookup", "127.16.0.0/22", "--db", db)["scans"]
    assert (visit["addresses"], visit["opted_out"]) == (sum(int(t.split(".")[2]) < 4 for t in sink.targets), 1024)


def test_forwarders_that_lead_to_an_operator_are_found_and_then_left_alone(db):
    survey = Survey(db, targets="127.16.0.0/28")
    survey.resolve("127.16.0.1", ["127.40.0.1"] * 2, reply_from="127.40.255.1")
    survey.resolve("127.16.0.2", ["127.1.0.1", "2001:db8::5", "2001:db8::5"])
    survey.resolve("127.16.0.3", ["127.1.0.1"] * 2)
    survey.follow(f"{survey.name('127.16.0.4')[:12]}aaaa.probe.example", ["127.40.0.1"])  # no scan made this name
    survey.save()

    def roles(address):
        found = api.lookup(address, db).data["roles"]
        return found["reply_source"], found["rdns"], found["forwarders"]

    assert [roles(a) for a in ("127.40.255.1", "127.40.0.0/15", "127.40.0.10")] == [(1, 0, 1), (1, 3, 1), (0, 0, 0)]
    assert [roles(a) for a in ("2001:DB8:0::5", "2001:db8::/32", "127.16.0.3")] == [(0, 2, 1), (0, 2, 1), (1, 0, 0)]
    run("opt-out", "127.40.0.0/15", "2001:db8::/32", "--note", "by mail", "--db", db)
    targets, said = planned(db)
    assert targets == set(range(16)) - {1, 2} and "2 of those are forwarders" in said
    assert "by mail" in run("lookup", "127.40.255.1", "--db", db).stdout


@pytest.mark.slow
def test_shards_keep_one_order_whatever_their_lists_hold(db):
    sent = []
    for shard in ("1/2", "2/2"):
        with Sink() as sink:
            run(*scan_arguments(db, "127.16.0.0/26", "--seed", 1, "--shard", shard, "--cooldown", 0))
        sent.append({int(target.split(".")[3]) for target in sink.targets})
        run("opt-out", "127.16.0.0/29", "--db", db)
    assert sent[1] == set(range(8, 64)) - sent[0] and "mismatched_shards" not in caution_kinds(db)
    assert api.pools(db).data["targets"]["opted_out"] == len(set(range(8)) - sent[0])


def test_a_forgotten_blocklist_is_not_inherited_but_named(db, tmp_path):
    blocklist = ["--blocklist", saved(tmp_path, "127.16.0.0/30")]
    with Sink():
        run(*scan_arguments(db, "127.16.0.0/28", *blocklist, "--cooldown", 0))
        run(*scan_arguments(db, "127.17.0.0/28", "--cooldown", 0))
    targets, said = planned(db)
    assert len(targets) == 16 and "warning: this scan will probe 4 addresses that scan 1" in said
    Survey(db, targets="127.16.0.0/28").save()
    sql(db, "UPDATE scans SET position = 0 WHERE id = 3")  # stopped, as the warning said
    assert "4 addresses that scan 1" in planned(db)[1]
    assert "warning" not in planned(db, *blocklist)[1] + planned(db, targets="127.16.0.8/29")[1]


@pytest.mark.parametrize(
    ("first", "second", "days", "is_reuse"),
    [
        ({}, {}, 0, True),
        ({}, {"targets": "127.17.0.0/28"}, 0, False),
        ({}, {"targets": "127.17.0.0/28"}, 20, True),
        ({"shard": "1/2", "seed": 1}, {"shard": "2/2", "seed": 1}, 1, False),
        ({"shard": "1/2", "seed": 1}, {"shard": "1/2", "seed": 1}, 0, True),
        ({"vantage": "north"}, {"vantage": "south"}, 0, False),
    ],
)
@pytest.mark.slow
def test_a_name_that_is_used_again(db, caplog, first, second, days, is_reuse):
    Survey(db, **{"targets": "127.16.0.0/28", "survey": "one"} | first).save()
    sql(db, "UPDATE scans SET started = started - ?", days * 86400)
    sql(db, "UPDATE runs SET started = started - ?1, updated = updated - ?1", days * 86400)
    Survey(db, **{"targets": "127.16.0.0/28", "survey": "one"} | second).save()
    Survey(db, targets="127.16.0.0/28", survey="two").save()
    assert ("has already been made" in caplog.text) == ("reused_survey" in caution_kinds(db, survey="one")) == is_reuse
    for result in (api.compare("one", "two", db), api.trend(db)):
        assert any(caution["kind"] == "reused_survey" for caution in result.cautions) == is_reuse


@pytest.mark.parametrize("source", ["192.0.2.1", "0.0.0.0", "224.0.0.1", "255.255.255.255", "127.255.255.255", "::1"])
def test_a_source_that_is_not_ours_is_refused_even_where_it_could_be_bound(db, source):
    setting = Path("/proc/sys/net/ipv4/ip_nonlocal_bind")  # of this namespace
    setting.write_text("1")
    try:
        assert "own IPv4 addresses" in refusal(*scan_arguments(db, "127.16.0.1", "--source", source), "--dry-run")
    finally:
        setting.write_text("0")
