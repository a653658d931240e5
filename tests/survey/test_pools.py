"""The analysis, on surveys played in memory."""

import random

import pytest

from dnsurvey.analysis.report.exports import table_frames
from dnsurvey.analysis.survey import derive
from dnsurvey.db.store import Database
from dnsurvey.inputs.as_tables.reader import read_as_table
from dnsurvey.lab.survey.networks import as_table_text
from dnsurvey.lab.survey.population import OPEN, make_population, true_summary
from support.commands import run_json, saved, sql
from support.survey import Survey, analysed, caution_kinds

A, B, C, D = "127.1.0.1", "127.1.0.2", "127.1.1.1", "127.2.0.1"


@pytest.fixture
def survey(db):
    return Survey(db)


def rows(db, table):
    with Database(db) as database:
        return [row for frame in table_frames(database, table) for row in frame.to_dicts()]


def test_pools_group_by_first_address(survey, db):
    survey.resolve("127.9.0.1", [A, B, A])
    survey.resolve("127.9.0.2", [A, C, C])
    survey.resolve("127.9.0.3", [B, D, B], reply_from=B)
    survey.resolve("127.9.0.4", ["127.9.0.4"] * 2)
    survey.save()
    result = analysed(db)
    assert {row["first"]: row["members"] for row in rows(db, "pools")} == {A: [A, B, C], B: [B, D]}
    assert (result.open_resolvers, result.rdns_addresses, result.pools, result.pooled_share) == (
        4,
        5,
        2,
        0.75,
    )
    assert result.kinds == {"resolver": 1, "forwarder": 2, "transparent_forwarder": 1}
    assert [result.chain_cdf[scheme][:2] for scheme in ("basic", "/24", "/16")] == [
        [0.25, 1],
        [0.5, 1],
        [0.75, 1],
    ]


def test_ipv6_requesters_use_matching_prefixes(survey, db):
    survey.resolve("127.9.0.1", ["2001:db8:1::1", "2001:db8:1:2::1", "2001:db8:1::1"])
    survey.resolve("127.9.0.2", ["2001:db8:1::1", "2001:db8:2::1", A, A])
    survey.save()
    assert [analysed(db).chain_cdf[scheme][0] for scheme in ("basic", "/24", "/16")] == [0, 0.5, 1]


def test_learned_pools_expire_in_the_replay(survey, db):
    for host in range(12):
        survey.resolve(f"127.9.0.{host}", [A, B, A])
    survey.save()
    assert [round(12 * cdf[0]) for cdf in analysed(db).expiring_pools.values()] == [11, 11, 11]
    sql(db, "UPDATE runs SET started = updated - 120 * 3600 WHERE command = 'scan'")
    # One comes every ten hours, so the pool is learned again by each, by every third, and by every eighth.
    found = analysed(db).expiring_pools
    assert {hours: round(12 * cdf[0]) for hours, cdf in found.items()} == {"1h": 0, "24h": 8, "72h": 10}


def test_the_explicit_replay_learns_only_from_challenged_addresses(survey, db):
    for host in range(10):
        survey.resolve(f"127.9.0.{host}", [A, B, C, A])
    survey.resolve("127.9.1.1", [f"127.3.0.{host}" for host in range(8)])
    survey.save()
    # Whichever comes first pays in full; the other nine are accepted at B.
    assert [round(11 * value) for value in analysed(db).chain_cdf["explicit"]] == [
        9,
        9,
        10,
        10,
        10,
        10,
        10,
        11,
    ]


def test_retransmissions_and_slowness_do_not_distort(survey, db):
    name = survey.name("127.9.0.1")
    survey.follow(name, [D])
    first = survey.follow(name, [A])
    survey.now += 40
    survey.follow(first[0][0].target, [C])
    survey.follow(first[0][0].target, [B])
    rest = survey.follow(first[0][0].target, [B, A])
    survey.follow(rest[0][0].target, [A])
    survey.reply("127.9.0.1", first + rest)
    survey.save()
    assert [(row["egress"], row["chain_length"]) for row in rows(db, "resolvers")] == [([A, B], 2)]
    assert analysed(db).rdns_addresses == 2


def test_invented_late_and_broken_chains_are_reported_and_kept_out(survey, db):
    survey.resolve("127.9.0.1", [A, A])
    survey.resolve("127.9.0.2", [B, C, B])
    survey.follow(survey.name("127.9.0.3"), [C, D])
    survey.follow(survey.name("127.9.0.4"), [C, D, C])
    survey.follow("aaaaaaaaaaaaaaaa.probe.example", [A, D, A])
    survey.now += 3600
    survey.follow(survey.name("127.9.0.2"), [A, D, A])
    survey.save()
    sql(db, "DELETE FROM arrivals WHERE id = 4")
    result = analysed(db)
    assert (result.open_resolvers, result.whole_chains, result.pools, result.rdns_addresses) == (2, 1, 0, 1)
    assert result.losses == {
        "incomplete_chains": 2,
        "chains_without_answer": 1,
        "resolvers_without_chain": 1,
        "foreign_steps": 3,
        "late_steps": 3,
        "server_gap_seconds": 0,
    }
    assert caution_kinds(db) == ["lost_answers", "missing_chains"]


def test_a_short_max_chain_leaves_longer_lengths_unmeasured(db):
    survey = Survey(db, max_chain=2)
    survey.resolve("127.9.0.1", [A, A])
    survey.resolve("127.9.0.2", [A, B, C])
    survey.save()
    cdf = analysed(db).chain_cdf
    assert cdf["basic"] == [0.5, 0.5, None, None, None, None, None, 1] and cdf["/24"] == [1] * 8


def test_an_address_counts_once_as_of_its_latest_scan(db):
    for askers in ([A, B, A], [C, C]):
        survey = Survey(db)
        survey.resolve("127.9.0.1", askers)
        survey.save()
    assert [row["egress"] for row in rows(db, "resolvers")] == [[C]]
    assert (analysed(db).pools, analysed(db, scans=[1]).pools) == (0, 1)


def test_an_empty_survey_measures_nothing(survey, db):
    survey.save()
    result = analysed(db)
    assert (result.open_resolvers, result.pooled_share, result.chain_cdf["basic"]) == (0, None, [None] * 8)
    assert rows(db, "resolvers") == rows(db, "pools") == rows(db, "arrivals") == []


@pytest.mark.slow
def test_many_parts_give_the_truth_and_a_naive_replay_agrees(survey, db, tmp_path, monkeypatch):
    monkeypatch.setattr(derive, "_ROWS_A_PART", 700)
    monkeypatch.setattr("dnsurvey.db.columns.CHUNK", 1000)
    hosts = [
        host
        for host in make_population(2000, 5, ipv6=False)
        if host.role in OPEN and host.habit != "asks_again_elsewhere"
    ]
    for host in hosts:
        first, *others = ([*chain, chain[0]] for chain in host.chains)
        survey.resolve(host.address, first, D if host.role == "transparent_forwarder" else None)
        for askers in others:
            survey.follow(survey.name(host.address), askers)
    survey.save()
    result = analysed(db, table=read_as_table(saved(tmp_path, as_table_text())))
    truth = true_summary(hosts)
    assert (result.kinds, result.pools, result.rdns_addresses) == (
        truth["kinds"],
        truth["pools"],
        truth["rdns_addresses"],
    )
    assert {scheme: result.chain_cdf[scheme] for scheme in truth["chain_cdf"]} == truth["chain_cdf"]
    assert result.owners["long_chains"][0]["asn"] == 64519
    assert (result.owners["pools"]["ases"], result.owners["pools"]["organisations"]) == (5, 4)

    known, at_once = {}, 0
    for host in random.Random(0).sample(hosts, len(hosts)):
        pool = known.setdefault(host.egress[0], set())
        new = next((n for n, address in enumerate(host.egress) if n and address in pool), len(host.egress))
        pool.update(host.egress[1 : min(new, 7)])
        at_once += new == 1
    assert result.chain_cdf["explicit"][0] == pytest.approx(at_once / len(hosts), abs=0.01)


def test_an_as_in_two_countries_is_one_holder(survey, db, tmp_path):
    for index, third in enumerate((1, 1, 2, 2, 3, 3, 3), 1):
        survey.resolve(f"127.9.0.{index}", [f"127.1.{third}.{index}"] * 2)
    survey.save()
    rows = [
        f"127.1.{n}.0\t127.1.{n}.255\t{asn}\t{land}\tN\n" for n, asn, land in ((1, 1, "XA"), (2, 1, "XB"), (3, 2, "XA"))
    ]
    (table := tmp_path / "table").write_text("".join(rows))
    top = run_json("pools", "--db", db, "--asn", table)["owners"]["top_rdns"]
    assert [(holder["asn"], holder["count"]) for holder in top] == [(1, 4), (2, 3)]


def test_one_fleet_is_many_pools_but_one_group(survey, db):
    for host, askers in enumerate(([A, B, A], [C, B, C], [D, C, D], ["127.3.0.1", "127.3.0.2", "127.3.0.1"])):
        survey.resolve(f"127.9.0.{host}", askers)
    survey.save()
    assert (analysed(db).pools, analysed(db).pool_groups) == (4, 2)


def test_table_1_does_not_favour_the_chain_that_finishes_first(survey, db):
    for host in range(200):
        survey.resolve(f"127.9.0.{host}", [A, A])
        survey.follow(survey.name(f"127.9.0.{host}"), [B, C, D, B])
    survey.save()
    result = analysed(db)
    assert (result.several_chains, result.rdns_addresses) == (200, 4) and 0.45 < result.pooled_share < 0.55


def test_a_target_that_is_probed_again_keeps_one_attempts_chains(survey, db):
    survey.follow(survey.name("127.9.0.1"), [D])
    survey.now += 1000
    survey.resolve("127.9.0.1", [A, B, A], attempt=1)
    survey.resolve("127.9.0.1", [C, C], attempt=2)
    survey.save()
    assert [(row["egress"], row["chains"]) for row in rows(db, "resolvers")] == [([A, B], 1)]


def test_do_counts_only_where_it_does_not_depend_on_the_client(survey, db):
    for host, (source, bit) in enumerate(((A, True), (A, False), (B, True), (B, True))):
        first = survey.ask(survey.name(f"127.9.0.{host}"), source, use_edns=0).answer
        last = survey.ask(first[0][0].target, source, use_edns=0, want_dnssec=bit).answer
        survey.reply(f"127.9.0.{host}", first + last)
    survey.save()
    assert analysed(db).features["dnssec_ok"] == 0.5


@pytest.mark.parametrize(
    ("targets", "askers", "open_hosts", "suspects"),
    [
        ("127.9.0.0/23", A, 256, 1),
        ("127.9.0.0/23", A, 200, 0),
        ("127.9.0.0/23", None, 256, 0),
        ("127.9.0.0/26", A, 64, 0),
    ],
)
@pytest.mark.slow
def test_which_subnets_look_intercepted(db, targets, askers, open_hosts, suspects):
    survey = Survey(db, targets=targets)
    for target in (f"127.9.0.{host}" for host in range(open_hosts)):
        survey.resolve(target, [askers or target] * 2)
    survey.save()
    assert analysed(db).suspect_subnets == suspects


def test_the_time_without_a_server_is_shown_beside_the_headline(survey, db):
    survey.save()
    survey.save_server_log()
    for run_id, (started, updated) in enumerate(((1000, 1060), (990, 1020), (1028, 1100)), 1):
        sql(db, "UPDATE runs SET started = ?, updated = ? WHERE id = ?", started, updated, run_id)
    result = analysed(db)
    assert result.losses["server_gap_seconds"] == 8
    assert "sent for 8 s while no probe server ran" in result.cautions[0]["text"]


def test_a_healthy_survey_has_no_caution_whatever_an_earlier_server_went_through(survey, db):
    survey.resolve("127.9.0.1", [A, B, A])
    survey.follow(survey.name("127.9.0.1"), [C, C])
    survey.follow("aaaaaaaaaaaaaaaa.probe.example", [A, A])
    survey.save()
    survey.save_server_log()
    sql(db, """UPDATE runs SET started = 1, updated = 2, closed = 0, counters = '{"kernel_drops": 9}' WHERE id = 3""")
    assert analysed(db).cautions == []
    sql(db, "UPDATE runs SET started = 0, updated = 3 WHERE id < 3")
    assert caution_kinds(db) == ["unclosed_server", "kernel_drops"]
