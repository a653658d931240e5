"""The finer points of "Resolver pools" in docs/methods.md, one test for each."""

import itertools

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import dns.rrset
import pytest

from dnsurvey.inputs.ranges import parse_range
from dnsurvey.protocol.addresses import pack, to_number
from dnsurvey.protocol.outcomes import Reply
from support.commands import sql
from support.survey import Survey, analysed

A, B, C, D = "127.1.0.1", "127.1.0.2", "127.1.1.1", "127.2.0.1"
V6, OTHER_V6 = "2001:db8::1", "2001:db8::2"
TARGET = "127.9.0.1"


@pytest.fixture
def survey(db):
    return Survey(db)


def of_chains(survey, *chains):
    """The figures where each chain has a target of its own, and ends on its first requester."""
    for host, chain in enumerate(chains):
        survey.resolve(f"127.9.0.{host}", [*chain, chain[0]])
    survey.save()
    return analysed(survey.db)


def test_a_changed_answer_is_not_open(survey, db):
    name = survey.name(TARGET)
    survey.reply(TARGET, [*survey.follow(name, [A, A])[:-1], dns.rrset.from_text(name, 0, "IN", "A", "127.6.6.6")])
    survey.save()
    result = analysed(db)
    assert (result.open_resolvers, result.rdns_addresses, result.targets["changed"]) == (0, 0, 1)


def test_a_prefix_rule_accepts_its_whole_prefix_and_no_more(survey):
    others = ("127.1.0.255", "127.2.1.0", "127.3.255.255", "127.5.0.0")
    result = of_chains(survey, *([f"127.{n}.0.0", other] for n, other in enumerate(others, 1)))
    assert (result.chain_cdf["/24"][0], result.chain_cdf["/16"][0]) == (1 / 4, 3 / 4)


def test_an_operator_is_found_anywhere_in_a_whole_chain(survey, db):
    of_chains(survey, [A, B], [C], [D])
    sql(db, "DELETE FROM arrivals WHERE source = ?", D)
    found = analysed(db, operators={"second": [parse_range(B)]}).operators["second"]
    assert (found["open_resolvers"], found["share"], found["pools"]) == (1, 0.5, 1)


def test_the_eighth_requester_is_an_rdns_address(survey):
    result = of_chains(survey, [f"127.3.0.{host}" for host in range(8)])
    assert (result.rdns_addresses, result.pool_sizes, result.long_chains) == (8, {8: 1}, 1)


def test_the_pooled_share_is_of_resolvers_with_a_whole_chain(survey, db):
    of_chains(survey, [A, B], [C], [D])
    sql(db, "DELETE FROM arrivals WHERE source = ?", D)
    result = analysed(db)
    assert (result.open_resolvers, result.pooled_share) == (3, 0.5)


def test_a_chain_that_ended_on_two_addresses_with_one_mark_is_incomplete(survey, db):
    of_chains(survey, [A])
    sql(db, "UPDATE arrivals SET source = ? WHERE step = 1", B)
    result = analysed(db)
    assert (result.rdns_addresses, result.losses["incomplete_chains"]) == (0, 1)


def test_several_chains_counts_resolvers_and_not_chains(survey, db):
    for source in (A, B, C):
        survey.resolve(TARGET, [source] * 2)
    survey.save()
    assert analysed(db).several_chains == 1


def test_the_seed_orders_the_explicit_replay(survey, db):
    # (A, B) is accepted at once only if it comes after (A, C, B), which never is.
    of_chains(survey, [A, B], [A, C, B])
    assert {analysed(db, seed=seed).chain_cdf["explicit"][0] for seed in range(8)} == {0, 0.5}


def test_what_the_change_of_family_alone_causes(survey):
    result = of_chains(survey, [A, V6], [B, V6, C], [C, D, V6], [D, A, V6], [OTHER_V6, V6])
    assert result.mixed_family == 4
    assert result.family_change == {"pooled": 1, "pools": 1, "second_challenge": 2}


def test_a_reply_is_unconfirmed_only_with_a_whole_chain(survey, db):
    survey.reply(TARGET, survey.follow(survey.name(TARGET), [A, A])[:-1])
    survey.reply("127.9.0.2", survey.follow(survey.name("127.9.0.2"), [A]))
    survey.save()
    result = analysed(db)
    assert (result.open_resolvers, result.targets["empty"], result.unconfirmed) == (0, 2, {"truncated": 0, "empty": 1})


def subnet(prefix):
    return {"use_edns": 0, "options": [dns.edns.ECSOption.from_text(prefix)]}


COOKIE = {"use_edns": 0, "options": [dns.edns.GenericOption(dns.edns.COOKIE, bytes(8))]}


@pytest.mark.parametrize(
    ("feature", "source", "first", "second", "share"),
    [
        ("cookie", A, {}, COOKIE, 1),
        ("cookie", A, COOKIE, {}, 0),
        ("cookie", TARGET, COOKIE, {}, 1),
        ("client_subnet", A, {}, subnet("127.9.0.0/24"), 1),
        ("client_subnet", A, {}, subnet("127.9.1.0/24"), 0),
        ("client_subnet", A, {}, subnet("0.0.0.0/0"), 0),
        ("client_subnet", TARGET, {}, subnet("127.9.1.0/24"), 1),
        ("dnssec_ok", A, {}, {}, 0),
        ("dnssec_ok", TARGET, {}, {"want_dnssec": True}, 1),
    ],
)
@pytest.mark.slow
def test_a_feature_counts_in_own_queries_only(survey, db, feature, source, first, second, share):
    records = survey.ask(survey.name(TARGET), source, **first).answer
    survey.reply(TARGET, records + survey.ask(records[0][0].target, source, **second).answer)
    survey.save()
    assert analysed(db).features[feature] == share


@pytest.mark.parametrize(("label_case", "zone", "share"), [(str.upper, "probe", 1), (str.lower, "PrObE", 0)])
def test_only_capitals_in_the_first_label_count(survey, db, label_case, zone, share):
    records = survey.follow(survey.name(TARGET), [A])
    label = label_case(records[0][0].target.labels[0].decode())
    survey.reply(TARGET, records + survey.follow(f"{label}.{zone}.example", [A]))
    survey.save()
    assert analysed(db).features["mixed_case"] == share


def test_a_challenge_that_a_forwarder_asks_for_again_is_no_own_query(survey, db):
    records = survey.follow(survey.name(TARGET), [A, A])
    survey.reply(TARGET, records)
    survey.follow(survey.ask(records[0][0].target, B, **COOKIE).answer[0][0].target, [B])
    survey.save()
    result = analysed(db)
    assert (result.features_of, result.features["cookie"]) == (2, 0)


@pytest.mark.parametrize(
    ("in_range", "probed", "open_hosts", "suspects"),
    [(256, 20, 16, 1), (256, 21, 16, 0), (256, 15, 15, 0), (128, 16, 16, 1), (127, 16, 16, 0)],
)
@pytest.mark.slow
def test_where_a_sampled_subnet_begins_to_look_intercepted(db, in_range, probed, open_hosts, suspects):
    survey = Survey(db, targets=f"127.9.0.0-127.9.0.{in_range - 1}")
    for host in range(open_hosts):
        survey.resolve(f"127.9.0.{host}", [A, A])
    survey.save()
    sql(db, "UPDATE scans SET position = ?", probed)
    assert analysed(db).suspect_subnets == suspects


@pytest.mark.parametrize(
    ("scan_stopped", "second_server", "gap"),
    [
        (1028, (1000, 1010, "probe.example"), 0),
        (1038, (1020, 1040, "other.example"), 10),
        (1038, (1100, 1200, "probe.example"), 10),
    ],
    ids=["cooldown and overlap", "another zone", "a server after the scan"],
)
def test_the_server_gap_is_of_sending_time_and_of_the_scans_zone(survey, db, scan_stopped, second_server, gap):
    survey.save()
    survey.save_server_log()
    edit = "UPDATE runs SET started = ?, updated = ?, parameters = json_set(parameters, ?, ?) WHERE id = ?"
    sql(db, edit, 1000, scan_stopped, "$.cooldown", 8, 1)
    sql(db, edit, 990, 1020, "$.zone", "probe.example", 2)
    sql(db, edit, *second_server[:2], "$.zone", second_server[2], 3)
    assert analysed(db).losses["server_gap_seconds"] == gap


def response(survey, target, flags=0, rcode=0):
    message = dns.message.make_response(dns.message.make_query(survey.name(target), "A", id=0))
    message.answer = survey.follow(survey.name(target), [A, A])
    message.flags |= flags
    message.set_rcode(rcode)
    return message


def outcome_of(survey, wire):
    survey.scanner.receive(wire, pack(TARGET), 53, False, survey.now)
    survey.save()
    ((target, outcome),) = sql(survey.db, "SELECT target, outcome FROM replies")
    assert target == to_number(TARGET)
    return Reply(outcome)


@pytest.mark.parametrize(
    ("options", "outcome"),
    [
        ({}, Reply.MALFORMED),
        ({"flags": dns.flags.TC}, Reply.TRUNCATED),
        ({"rcode": dns.rcode.SERVFAIL}, Reply.MALFORMED),
    ],
)
def test_a_reply_that_is_cut_after_the_right_address(survey, options, outcome):
    message = response(survey, TARGET, **options)
    message.answer.append(message.answer[0])
    assert outcome_of(survey, message.to_wire()[:-2]) == outcome


def test_a_target_counts_under_its_best_reply_whatever_the_order(survey, db):
    for host, order in enumerate(itertools.permutations(range(3))):
        target = f"127.9.0.{host}"
        replies = [response(survey, target, *how) for how in ((0, dns.rcode.SERVFAIL), (0, 0), (dns.flags.TC, 0))]
        for delay, index in enumerate(order):
            replies[index].answer.pop()
            survey.scanner.receive(replies[index].to_wire(), pack(target), 53, False, survey.now + delay)
    survey.save()
    assert {name: count for name, count in analysed(db).replies.items() if count} == {"truncated": 6, "duplicate": 12}
