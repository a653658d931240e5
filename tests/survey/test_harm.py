"""Amplification, false answers and source ports, on a few rows."""

import itertools
import random

import dns.message
import dns.rcode
import dns.rrset
import numpy as np
import polars as pl
import pytest

from dnsurvey import api
from dnsurvey.analysis.survey.ports import KEPT, LEAST, port_verdicts
from dnsurvey.lab.machine.programs import wait_until
from dnsurvey.protocol.addresses import pack
from support.commands import exported, run, run_json, saved, sql
from support.forked import forked
from support.sink import answering, scan_arguments
from support.survey import Survey, analysed

A, B = "127.1.0.1", "127.1.0.2"


def lie(survey, target, *addresses, attempt=0):
    survey.reply(target, [dns.rrset.from_text(survey.name(target, attempt), 5, "IN", "A", *addresses)], attempt=attempt)


def error(survey, target, rcode, attempt=0):
    response = dns.message.make_response(dns.message.make_query(survey.name(target, attempt), "A"))
    response.set_rcode(rcode)
    survey.scanner.receive(response.to_wire(), pack(target), 53, False, survey.now)


@pytest.mark.slow
def test_false_answers_before_after_and_in_place_of_the_true_one(db):
    survey = Survey(db)
    lie(survey, "127.9.0.1", "192.0.2.1", "192.0.2.2")
    lie(survey, "127.9.0.2", "192.0.2.1")
    error(survey, "127.9.0.4", dns.rcode.NXDOMAIN)
    error(survey, "127.9.0.5", dns.rcode.SERVFAIL)  # as from the slower of two upstreams
    error(survey, "127.9.0.6", dns.rcode.NXDOMAIN, attempt=1)
    for host in range(2, 8):
        survey.resolve(f"127.9.0.{host}", [A, A])
    lie(survey, "127.9.0.3", "192.0.2.1")
    records = survey.follow(survey.name("127.9.0.8"), [A, A])
    lie(survey, "127.9.0.8", "192.0.2.3", records[-1][0].address)
    for host, ttl in ((9, 3600), (10, 0), (11, 57)):
        records = survey.follow(survey.name(f"127.9.0.{host}"), [A, A])
        records[-1].ttl = ttl
        survey.reply(f"127.9.0.{host}", records)
    survey.save()
    found = analysed(db)
    assert found.manipulation == {
        "changed": 2,
        "conflicting": 3,
        "top_answers": [{"address": f"192.0.2.{host}", "targets": n} for host, n in ((1, 3), (2, 1), (3, 1))],
        "distinct_answers": 3,
        "ttl": {"kept": 7, "raised": 1, "lowered": 1, "unknown": 0},
    }
    assert (found.open_resolvers, found.replies["conflicting"], found.replies["duplicate"]) == (9, 3, 2)
    rows = api.table("responders", db).select("outcome", "answers", "conflicting").rows()
    assert rows[:2] == [("changed", ["192.0.2.1", "192.0.2.2"], False), ("answer", ["192.0.2.1"], True)]
    run("report", "--db", db, "-o", report := db.with_suffix(".html"))
    assert "192.0.2.1" not in report.read_text() and "192.0.2.1" in run("pools", "--db", db, "--full").stdout
    shared = run("export", "responders", "--db", db, "--pseudonymise", saved(db.parent, bytes(range(32)))).stdout
    assert "192.0.2." not in shared and "127.9.0." not in shared and "reply_source" in shared


def test_a_reply_without_an_address_conflicts_with_the_true_one(db):
    survey = Survey(db)
    survey.reply("127.9.0.1", [])
    for host in (1, 2):
        survey.resolve(f"127.9.0.{host}", [A, A])
    survey.reply("127.9.0.2", [dns.rrset.from_text(survey.name("127.9.0.2"), 5, "IN", "CNAME", "blocked.example.")])
    survey.save()
    assert analysed(db).manipulation["conflicting"] == 2


def test_a_second_probe_is_no_repeat(db):
    survey = Survey(db)
    for attempt in range(5):
        survey.resolve("127.9.0.1", [A, A], attempt=attempt)
    records = survey.follow(survey.name("127.9.0.2"), [A, A])
    for _ in range(4):
        size = len(survey.reply("127.9.0.2", records))
    survey.save()
    probe = len(dns.message.make_query(survey.name("127.9.0.1"), "A", use_edns=0).to_wire())
    rows = api.table("responders", db).select("reply_packets", "reply_bytes", "amplification", "repeater").rows()
    assert rows == [
        (5, 5 * size, pytest.approx(size / probe), False),
        (4, 4 * size, pytest.approx(4 * size / probe), True),
    ]
    assert analysed(db).amplification["repeaters"] == 1


@pytest.mark.slow
def test_one_that_repeats_without_end_fills_no_disk_and_is_asked_no_more(db):
    hosts = {f"127.16.0.{host}" for host in range(1, 60, 3)}
    sink = answering(db, hosts)
    reply, copies = sink.reply, 3000
    sink.reply = lambda target, wire: reply(target, wire) * (copies if target == "127.16.0.4" else 1)
    with sink, forked(scan_arguments(db, "127.16.0.0/26", "--rate", 40, "--cooldown", 0.5)) as scan:
        assert wait_until(lambda: not scan.is_alive(), 90) and scan.exitcode == 0
    assert sink.targets.count("127.16.0.4") == 1 and len(sink.targets) > 70
    assert sql(db, "SELECT count(*) FROM replies")[0][0] == len(hosts) + 15
    (row,) = (row for row in exported("responders", db) if row["repeater"])
    assert (row["address"], row["reply_packets"]) == ("127.16.0.4", copies)
    assert run_json("pools", "--db", db)["replies"]["duplicate"] == copies - 1
    asked = run("profile", "--zone", "probe.example", "--allow-reserved", "--db", db, "--dry-run").stdout.split()
    assert set(asked) == hosts - {"127.16.0.4"}


def verdicts(lists):
    rows = pl.DataFrame({"ports": pl.Series(lists, dtype=pl.List(pl.UInt16))}).with_row_index("address")
    return rows.select("address").join(port_verdicts(rows), on="address", how="left", maintain_order="left")["ports"]


@pytest.mark.parametrize("width", [2500, 16384, 64512])
@pytest.mark.slow
def test_fewer_than_1_in_1000_sound_resolvers_is_called_weak(width):
    draw = np.random.default_rng(width)
    for count in (2, 6, LEAST - 1, LEAST, LEAST + 2, KEPT):
        found = verdicts(draw.integers(1024, 1024 + width, (40_000, count)))
        assert (found != "random").sum() < 40 and found.null_count() == 40_000 * (count < LEAST)


@pytest.mark.parametrize("count", [LEAST, KEPT])
def test_weak_ports_are_named(count):
    draw = random.Random(count)

    def steps(most, start=1024):
        return [
            1024 + port % 64000 for port in itertools.accumulate(draw.choices(range(1, most), k=count), initial=start)
        ][1:]

    kinds = {
        "fixed": [lambda: [53] * count],
        "sequential": [lambda: steps(2), lambda: steps(1500), lambda: steps(9)[::-1], lambda: steps(5, 63_990)],
        "narrow": [
            lambda: draw.choices(range(5000, 6000), k=count),
            lambda: draw.choices([1100, 20000, 41000, 60000], k=count),
            lambda: draw.choices(draw.sample(range(1024, 65536), 6 if count == LEAST else 32), k=count),
            # A sound resolver and one with a fixed port, behind one NAT.
            lambda: draw.sample([53] * 5 + draw.sample(range(1024, 65536), count - 5), count),
        ],
    }
    for kind, makers in kinds.items():
        found = verdicts([make() for make in makers for _ in range(300)])
        assert (found == kind).sum() >= 0.99 * len(found) and "random" not in found


def test_who_depends_on_a_weak_upstream(db):
    survey, draw = Survey(db), random.Random(1)
    survey.ports = lambda source: 53 if source in (A, "127.1.0.3") else draw.randrange(1024, 65536)
    chains = [[A, A]] * 5 + [[B, A, B]] + [[B, B]] * 7 + [["127.1.0.3"] * 2] * 5
    for host, chain in enumerate(chains):
        survey.resolve(f"127.9.0.{host}", chain)
    survey.save()
    found = analysed(db, operators={"one": [(32, 0x7F010001, 0x7F010001)], "both": [(32, 0x7F010001, 0x7F010002)]})
    assert [found.exposure[key] for key in ("weak_rdns", "open_resolvers_behind", "unknown_rdns")] == [1, 6, 1]
    assert api.table("rdns", db)["ports"].to_list() == ["fixed", "random", None]
    assert api.table("resolvers", db)["weak_upstream"].to_list() == [True] * 6 + [False] * 7 + [None] * 5
    assert [(own["pools"], own["pools_within"]) for own in found.operators.values()] == [(1, 0), (1, 1)]
