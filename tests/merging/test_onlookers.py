"""Onlookers, clocks and interception, on surveys played in memory."""

import pytest

from dnsurvey.adns_probe.responder import Responder
from dnsurvey.adns_probe.server import SHARED_LIFETIME
from dnsurvey.db.schema.scans import stretches
from dnsurvey.db.store import Database
from dnsurvey.inputs.as_tables.reader import read_as_table
from support.commands import saved, sql
from support.survey import ZONE, Survey, analysed, caution_kinds

A, B, C = "127.1.0.1", "127.1.0.2", "127.1.0.3"
GEAR = ["127.66.0.1", "127.66.0.2", "127.66.0.1"]
TARGET = "127.9.0.1"


def as_an_older_release_stored_it(db):
    sql(db, "UPDATE replies SET attempt = NULL, challenge = NULL")


def set_servers_clock(db, ahead):
    sql(db, "UPDATE arrivals SET time = time + ?", ahead)
    sql(db, "UPDATE runs SET started = started + ?1, updated = updated + ?1 WHERE command = 'serve'", ahead)


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize(("ahead", "later"), [(0, 0.7), (-30, 8), (400, 2)])
@pytest.mark.slow
def test_onlookers_are_counted_apart_and_parallel_upstreams_kept(db, tmp_path, ahead, later, is_old):
    survey = Survey(db)
    for target in (f"127.9.0.{host}" for host in range(20)):
        survey.resolve(target, [A, A])
        survey.now += 0.3
        begun = survey.follow(survey.name(target), [B])
        survey.now += later - 0.3
        survey.follow(survey.name(target), GEAR)
        survey.now += 3
        survey.follow(begun[0][0].target, [B])
    survey.resolve("127.9.0.99", [B, B])
    survey.save()
    set_servers_clock(db, ahead)
    if is_old:
        as_an_older_release_stored_it(db)
    found = analysed(db, table=read_as_table(saved(tmp_path, "127.0.0.0\t127.255.255.255\t64500\tXA\tALL\n")))
    assert (found.rdns_addresses, found.pools, found.several_chains, found.cautions) == (2, 0, 20, [])
    by_as = [{"asn": 64500, "name": "ALL", "addresses": 2, "lookups": 40}]
    assert found.onlookers == {"targets": 20, "addresses": 2, "by_as": by_as}
    assert found.servers[0]["clock_offset"] == pytest.approx(ahead, abs=0.01)
    assert found.arrival_accounts["onlookers"] == 60


@pytest.mark.parametrize(
    ("delays", "of_closed", "addresses", "cautions"),
    [
        ([-0.1], "silent", 1, []),
        ([0.2], "silent", 1, []),
        ([0.2, 1], None, 1, []),
        ([0.2], None, 3, ["possible_onlookers"]),
        ([-0.1], None, 3, []),
        ([-0.1], "empty", 3, ["unconfirmed_resolvers"]),
    ],
    ids=["before the answer", "just after it", "often late", "no proof", "an upstream", "one that strips answers"],
)
@pytest.mark.slow
def test_a_prompt_onlooker_is_known_by_its_other_look_ups(db, delays, of_closed, addresses, cautions):
    survey = Survey(db)
    for host in range(12):
        answered = survey.now = survey.began + 2 * host
        records = survey.follow(survey.name(f"127.9.0.{host}"), [A, A])
        survey.reply(f"127.9.0.{host}", records)
        survey.now = answered + delays[host % len(delays)]
        survey.follow(survey.name(f"127.9.0.{host}"), GEAR)
        if of_closed:
            records = survey.follow(survey.name(f"127.9.1.{host}"), GEAR)
        if of_closed == "empty":
            survey.reply(f"127.9.1.{host}", records[:-1])
    survey.save()
    found = analysed(db)
    assert (found.rdns_addresses, found.onlookers["addresses"], caution_kinds(db)) == (
        addresses,
        3 - addresses,
        cautions,
    )
    assert sum(found.arrival_accounts.values()) == sum(found.arrivals.values())


def test_an_onlooker_that_races_a_slow_resolver_for_its_challenge(db):
    survey = Survey(db)
    for host in range(6):
        records = survey.follow(survey.name(f"127.9.0.{host}"), [A])
        survey.follow(records[0][0].target, GEAR)
        survey.reply(f"127.9.0.{host}", records + survey.follow(records[0][0].target, [A]))
        survey.follow(survey.name(f"127.9.1.{host}"), GEAR)
    survey.save()
    found = analysed(db)
    assert (found.whole_chains, found.rdns_addresses, found.onlookers["addresses"], found.cautions) == (6, 1, 2, [])


def test_a_clock_that_is_set_in_mid_scan(db):
    survey = Survey(db)
    for host in range(60):
        survey.now += 10
        survey.resolve(f"127.9.0.{host}", [A, A])
        survey.now += 2
        survey.follow(survey.name(f"127.9.0.{host}"), GEAR)
    survey.save()
    sql(db, "UPDATE arrivals SET time = time - 50 WHERE id > 200")
    assert (analysed(db).rdns_addresses, analysed(db).onlookers["targets"]) == (1, 60)


@pytest.mark.parametrize(
    ("before", "after", "reply_delay"),
    [(0, 0, 0), (-0.015, -0.015, 0), (30, 30, 0.025), (30, 700, 0), (30, -700, 0)],
    ids=["agreeing", "a little early", "ahead", "set forward", "set back"],
)
@pytest.mark.slow
def test_a_challenge_asked_for_again_at_another_server_makes_no_pool(db, before, after, reply_delay):
    """Forwarders ask for each challenge again, through each upstream in turn. The second server's clock is off."""
    survey = Survey(db)
    servers = survey.server, Responder(ZONE, b"sixteen byte key", 7, SHARED_LIFETIME)

    def ask(name, source, server, delay):
        nonlocal now
        now += delay
        survey.server, survey.now = servers[server], now + server * (before if host < 20 else after)
        return survey.follow(name, [source])

    now = survey.began
    for host in range(40):
        records = ask(survey.name(f"127.9.0.{host}"), A, 0, 1)
        ask(records[0][0].target, A, 0, 0.03)
        records += ask(records[0][0].target, B, 1, 0.01)
        ask(records[1][0].target, B, 0, 0.03)
        records += ask(records[1][0].target, A, host % 2, 0.01)  # accepted at once, by the first chain's mark
        survey.now = now + reply_delay * (1 - host % 2)
        survey.reply(f"127.9.0.{host}", records)
    survey.server = servers[0]
    survey.save()
    survey.server = servers[1]
    survey.save_server_log()
    found = analysed(db)
    assert (found.whole_chains, found.several_chains, found.pools, found.onlookers["targets"]) == (40, 40, 0, 0)


def test_the_chain_that_served_may_be_a_late_one_and_an_onlookers_is_never_taken_for_it(db):
    survey = Survey(db)
    survey.follow(survey.name(TARGET), [A, A])  # whose answer is lost
    survey.now += 10
    survey.resolve(TARGET, [B, B])
    for host in range(2, 6):
        survey.resolve(f"127.9.0.{host}", [C if host == 2 else B] * 2)
    survey.now += 2
    survey.follow(survey.name("127.9.0.2"), GEAR)
    survey.save()
    sql(db, "DELETE FROM arrivals WHERE source = ?", C)
    found = analysed(db)
    assert (found.rdns_addresses, found.several_chains, found.losses["resolvers_without_chain"]) == (2, 1, 1)


def test_only_the_answered_attempt_counts_and_the_others_are_no_loss(db):
    survey = Survey(db)
    survey.follow(survey.name(TARGET), [C])
    survey.follow(survey.name(TARGET, 1), [B, B])
    for attempt in (2, 3):
        survey.now += 400
        survey.resolve(TARGET, [A if attempt == 2 else C] * 2, attempt=attempt)
    survey.save()
    found = analysed(db)
    assert sql(db, "SELECT egress FROM chains") == [(A,)]
    assert not (any(found.losses.values()) or found.cautions or found.onlookers["targets"])


@pytest.mark.parametrize(
    ("askers", "later", "watches_open", "is_loss"),
    [
        (GEAR, 2, False, False),
        (GEAR[:1], 2, False, False),
        (GEAR, 0, True, False),
        ([A, A], 2, True, True),
        (GEAR, 0, False, True),
    ],
)
@pytest.mark.slow
def test_look_ups_for_closed_addresses_are_no_lost_answers(db, askers, later, watches_open, is_loss):
    survey = Survey(db, targets="127.9.0.0/26")
    for position, target in enumerate(b"".join(survey.plan.remaining()).decode().split()):
        survey.now = survey.began + position + 0.05
        if position % 2:
            survey.resolve(target, [A, A])
        survey.now += 2 if position % 2 else later
        survey.follow(survey.name(target), GEAR * watches_open if position % 2 else askers)
    survey.save()
    with Database(db) as database, database.write() as connection:
        row = {"started": survey.began, "ended": survey.began + 64, "start": 0, "stop": 64}
        connection.execute(stretches.insert().values(run_id=1, number=1, **row))
    sql(db, "UPDATE runs SET updated = started + 70")
    set_servers_clock(db, 30)
    assert caution_kinds(db) == ["lost_answers"] * is_loss


@pytest.mark.parametrize(
    ("targets", "options", "one_in", "is_intercepted"),
    [
        ("127.16.0.0/12", {"max_targets": "200"}, 1, True),
        ("127.16.0.0/20", {"max_targets": "30"}, 1, True),
        ("127.16.0.0/12", {"max_targets": "200"}, 2, False),
        (",".join(f"127.16.{n}.7" for n in range(100)), {}, 1, False),
    ],
    ids=["a sample", "a small sample", "half are open", "a list"],
)
@pytest.mark.slow
def test_a_scanner_whose_own_network_intercepts(db, targets, options, one_in, is_intercepted):
    survey = Survey(db, targets=targets, **options)
    for target in b"".join(survey.plan.remaining()).decode().split()[::one_in]:
        survey.resolve(target, [A, A])
    survey.save()
    assert (analysed(db).intercepted_scans, caution_kinds(db)) == (
        [1] * is_intercepted,
        ["intercepted_scanner"] * is_intercepted,
    )


@pytest.mark.parametrize(
    ("targets", "hosts", "suspects"),
    [
        ("127.9.0.0/23", range(128), 128),
        ("127.9.0.0/23", [*range(128, 256), *range(1, 21)], 128),
        ("127.9.0.0/23", range(64, 128), 64),
        ("127.9.0.128/25", range(128, 256), 128),
        ("127.9.0.0/23", range(1, 151), 0),
        ("127.9.0.1-127.9.0.250", range(1, 251), 0),
    ],
)
@pytest.mark.slow
def test_an_intercepted_part_of_a_subnet(db, targets, hosts, suspects):
    survey = Survey(db, targets=targets)
    for host in hosts:
        survey.resolve(f"127.9.0.{host}", [A, A])
    survey.save()
    assert analysed(db).in_suspect_subnets == suspects


@pytest.mark.parametrize(
    ("targets", "sample", "network", "one_in"),
    [
        ("127.16.0.0/22", "4%", "127.16.", 1),
        ("127.16.0.0/12", "0.1%", "127.17.", 1),
        ("127.16.0.0/12", "0.1%", "127.17.", 2),
    ],
)
@pytest.mark.slow
def test_a_thin_sample_shows_a_larger_intercepted_network(db, targets, sample, network, one_in):
    survey = Survey(db, targets=targets, sample=sample, seed=1)
    inside = [target for target in b"".join(survey.plan.remaining()).decode().split() if target.startswith(network)]
    for target in inside[::one_in]:
        survey.resolve(target, [A, A])
    survey.save()
    assert analysed(db).in_suspect_subnets == len(inside) * (one_in == 1)


def test_a_lost_answer_that_a_second_scan_of_the_silent_brought_is_no_loss(db):
    first = Survey(db, targets=TARGET, survey="week")
    first.follow(first.name(TARGET), [A, A])
    first.save()
    assert caution_kinds(db) == ["lost_answers"]
    second = Survey(db, targets=TARGET, survey="week")
    second.resolve(TARGET, [A, A])
    second.save()
    sql(db, "UPDATE scans SET again = 'silent', source = survey WHERE id = 2")
    assert caution_kinds(db) == []
