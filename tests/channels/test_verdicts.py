"""The manual's rules for a domain's verdicts, mostly on stored rows that are written out here."""

import dns.edns
import pytest
from channels.stored import ONE, TWO, column, kinds, report, server, store_round

from dnsurvey.lab.layout import root_hints
from dnsurvey.lab.simulated.authority import Authority, zone_from_text
from dnsurvey.lab.simulated.root_and_tlds import serve_hierarchy, soa
from dnsurvey.protocol.addresses import Endpoint
from support.commands import run, saved, sql


def test_a_verdict_needs_every_live_address_and_null_stays_out_of_the_share(db):
    yes, no, unknown = server(1, tcp=True), server(2, tcp=False), server(3, tcp=None)
    domains = {
        "all": [yes, server(4, tcp=True), server(5, None, status="dead", tcp=None)],
        "one-fails": [yes, no],
        "one-unknown": [yes, unknown],
        "fails-and-unknown": [no, unknown],
        "dead": [server(5, None, status="dead", tcp=None)],
    }
    store_round(db, 0, domains)
    assert list(column(db, "tcp").values()) == [True, False, None, False, None]
    found = report(db)
    assert (found["domains"], found["measured"], found["support"]["tcp"]) == (5, 4, 1 / 3)


def test_intervals_are_wilsons_at_95_percent(db):
    """Newcombe (1998), Statistics in Medicine 17, works out 1 of 29 and 0 of 20."""
    store_round(db, 0, {f"d{n}": [server(1, tcp=n == 0, udq=False if n < 20 else None)] for n in range(29)})
    shares = report(db)["by_domain"]
    assert shares["tcp"]["interval"] == pytest.approx([0.0061, 0.1718], abs=5e-5)
    assert shares["udq"]["interval"] == pytest.approx([0, 0.1611], abs=5e-5)


def test_lts_compares_each_address_with_itself_or_else_the_old_with_the_new(db):
    cases = {
        "each-keeps-its-own": ([server(1, ONE), server(2, TWO)], [server(1, ONE), server(2, TWO)], True),
        "swapped": ([server(1, ONE), server(2, TWO)], [server(1, TWO), server(2, ONE)], False),
        "one-changed": ([server(1, ONE), server(2, ONE)], [server(1, ONE), server(2, TWO)], False),
        "a-server-added": ([server(1, ONE)], [server(1, ONE), server(2, TWO)], True),
        "new-servers-agree": ([server(1, ONE)], [server(2, ONE)], True),
        "new-servers-differ": ([server(1, ONE)], [server(2, TWO)], False),
        "no-a-record": ([server(1, "")], [server(1, "")], None),
        "measured-late": ([server(1)], [server(1)], None),
    }
    old, new, expected = ({name: case[part] for name, case in cases.items()} for part in range(3))
    store_round(db, 0, old)
    store_round(db, 7, new, measured_on={"measured-late": 9})
    assert column(db, "lts_7") == expected


def test_pairs_end_in_the_round_and_one_from_the_same_vantage_comes_first(db):
    for day, vantage in ((0, "here"), (7, "here"), (13.4, "there"), (14, "here"), (21, "there")):
        store_round(db, day, {"a": [server(1)]}, vantage)
    found = report(db)
    assert {days: pair and pair["rounds"] for days, pair in found["pairs"].items()} == {
        "7": [3, 5],
        "8": [3, 5],
        "14": [2, 5],
        "21": [1, 5],
        "28": None,
    }
    assert kinds(found) == {"two_vantages"}


def test_monthly_rounds_give_stability_at_the_gaps_that_they_have(db):
    """From February to May; every answer changes in April, and again in May."""
    for day, answer in ((0, ONE), (28, ONE), (59, TWO), (89, "192.0.2.3")):
        store_round(db, day, {"moves": [server(1, answer)]})
    assert report(db)["support"]["lts"] == {"7": None, "14": None, "28": None, "30": 0, "61": 0, "89": 0}
    assert report(db, 2)["support"]["lts"] == {"7": None, "14": None, "28": 1}
    assert [column(db, key)["moves"] for key in ("lts_28", "lts_30", "lts", "pick")] == [None, False, False, "none"]
    store_round(db, 101, {"moves": [server(1, "192.0.2.3")]})
    assert [column(db, key)["moves"] for key in ("lts_12", "lts_42", "pick")] == [True, False, "lts"]


def test_a_trial_does_not_stand_in_for_a_round_and_a_small_pair_is_pointed_out(db):
    def listed(size, others):
        return {f"d{n}": [server(1, others if n else ONE)] for n in range(size)}

    for day, size, others in ((0, 10, ONE), (0.1, 1, ONE), (7.1, 10, TWO)):
        store_round(db, day, listed(size, others))
    assert (report(db)["support"]["lts"]["7"], report(db)["cautions"]) == (0.1, [])
    store_round(db, 5, listed(1, ONE))
    assert (report(db)["support"]["lts"]["2"], kinds(report(db))) == (1, {"small_pair"})


def test_no_channel_counts_lts_only_where_two_rounds_are_paired(db):
    store_round(db, 0, {"stays": [server(1)], "moves": [server(1)]})
    assert column(db, "none") == {"stays": True, "moves": True}
    store_round(db, 7, {"stays": [server(1)], "moves": [server(1, TWO)]})
    assert column(db, "none") == {"stays": False, "moves": True}


def test_the_pick_counts_dnssec_unless_the_chain_is_known_to_fail(db):
    chains = {"secure": "secure", "unknown": None, "insecure": "insecure", "bogus": "bogus"}
    store_round(db, 0, {name: [server(1, dnssec=True, tcp=True)] for name in chains}, chains=chains)
    assert column(db, "pick") == {"secure": "dnssec", "unknown": "dnssec", "insecure": "tcp", "bogus": "tcp"}
    assert set(column(db, "dnssec").values()) == {True}
    sql(db, "UPDATE domains SET chain_reason = 'rate limited' WHERE name = 'unknown'")
    assert column(db, "pick")["unknown"] is None


def test_only_a_server_cookie_after_our_own_counts(network, tmp_path, db):
    manners = {
        "whole.example": lambda ours: ours + bytes(8),
        "echo.example": lambda ours: ours,
        "foreign.example": lambda ours: bytes(16),
    }
    addresses = {name: f"127.0.7.{host}" for host, name in enumerate(manners, 1)}

    def serve(name):
        def answer(query):
            response = authority.answer(query)
            cookies = [manners[name](option.to_wire()) for option in query.options if option.otype == 10]
            response.use_edns(options=[dns.edns.GenericOption(10, cookie) for cookie in cookies])
            return response

        authority = Authority([zone_from_text(name, f"{soa('ns1')}@ NS ns1\nns1 A {addresses[name]}\n@ A {ONE}\n")])
        network.serve(Endpoint(addresses[name]), answer)

    serve_hierarchy(network, addresses)
    for name in manners:
        serve(name)
    listed, hints = saved(tmp_path, "\n".join(manners)), saved(tmp_path, root_hints(), "hints")
    run("channels", "measure", listed, "--root-hints", hints, "--allow-reserved", "--db", db)
    assert column(db, "cookies") == {"whole.example": True, "echo.example": False, "foreign.example": False}


def test_an_alias_is_compared_and_a_round_that_stored_none_shows_no_change(db):
    def alias(target, answer=""):
        return [server(1, answer, alias=target)]

    first_release = {"cdn": [server(1, "")], "appended": [server(1)], "inside": [server(1)], "moved": [server(1)]}
    week = {"cdn": alias("a.cdn"), "appended": alias("a.cdn"), "inside": alias("own", ONE), "moved": alias("", TWO)}
    store_round(db, 0, first_release)
    store_round(db, 7, week)
    assert column(db, "lts_7") == {"cdn": None, "appended": None, "inside": True, "moved": False}
    store_round(db, 14, week | {"appended": alias("b.cdn"), "moved": alias("a.cdn")})
    assert column(db, "lts_7") == {"cdn": True, "appended": False, "inside": True, "moved": False}


def test_an_ipv4_address_that_was_stored_in_ipv6_form_counts_once(db):
    store_round(db, 0, {"one": [server(1), server(1, address="::ffff:127.0.7.1")]})
    assert report(db)["addresses"] == {"live": 1}
