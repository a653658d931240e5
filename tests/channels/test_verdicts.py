"""The manual's rules for a domain's verdicts, mostly on stored rows that are written out here."""

import json

import dns.edns
import pytest

from dnsurvey.db.store import Database
from dnsurvey.lab.layout import root_hints
from dnsurvey.lab.simulated.authority import Authority, zone_from_text
from dnsurvey.lab.simulated.root_and_tlds import serve_hierarchy, soa
from dnsurvey.protocol.addresses import Endpoint
from support.commands import exported, run, run_json, saved, sql

DAY = 86_400
ONE, TWO = "192.0.2.1", "192.0.2.2"
OPTIONS = {"rate": 200, "server_rate": 50, "tries": 5, "resolver": None, "allow_reserved": True, "invalid": 0}
NOTHING = {"tcp": False, "dnssec": False, "udq": False}


def server(host, answer=ONE, **columns):
    return {"address": f"127.0.7.{host}", "answer": answer, "status": "live", **NOTHING, **columns}


def store_round(db, day, domains, vantage="here", chains=None, measured_on=None):
    """`domains` gives each name's servers. `chains` and `measured_on` give names a chain, or a day of their own."""

    def insert(table, **row):
        sql(db, f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})", *row.values())

    Database(db, create=True).close()
    number, began = sql(db, "SELECT count(*) + 1 FROM rounds")[0][0], day * DAY
    own, listed = {"uuid": str(number), "started": began}, {"list_name": "list", "list_digest": "digest"}
    insert("rounds", id=number, vantage=vantage, size=len(domains), done=len(domains), **own, **listed)
    ended = {"updated": began, "commits": 1, "closed": True, "stored": len(domains), "counters": "{}"}
    insert("runs", command="channels", round_id=number, version="1", parameters=json.dumps(OPTIONS), **own, **ended)
    for rank, (name, servers) in enumerate(domains.items(), 1):
        when, chain = (measured_on or {}).get(name, day) * DAY, (chains or {}).get(name)
        insert("domains", round_id=number, name=name, rank=rank, time=when, chain=chain)
        for row in servers:
            insert("servers", round_id=number, name=name, server="ns.example", **row)


def column(db, name):
    return {row["domain"]: row[name] for row in exported("domains", db)}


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
    report = run_json("channels", "report", "--db", db)
    assert (report["domains"], report["measured"], report["support"]["tcp"]) == (5, 4, 1 / 3)


def test_intervals_are_wilsons_at_95_percent(db):
    """Newcombe (1998), Statistics in Medicine 17, works out 1 of 29 and 0 of 20."""
    store_round(db, 0, {f"d{n}": [server(1, tcp=n == 0, udq=False if n < 20 else None)] for n in range(29)})
    shares = run_json("channels", "report", "--db", db)["by_domain"]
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


def test_the_newest_pair_is_taken_and_one_from_a_single_vantage_first(db):
    for day, vantage in ((0, "here"), (7, "here"), (14, "here"), (21, "there")):
        store_round(db, day, {"a": [server(1)]}, vantage)
    pairs = run_json("channels", "report", "--db", db)["pairs"]
    assert (pairs["7"]["rounds"], pairs["14"]["rounds"], pairs["28"]) == ([2, 3], [1, 3], None)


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
    assert run_json("channels", "report", "--db", db)["addresses"] == {"live": 1}
