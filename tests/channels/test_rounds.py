"""Providers, shards, `compare` and `explain`, on stored rows that are written out here."""

import random
from collections import Counter

import pytest
from channels.stored import ONE, TWO, column, kinds, report, server, store_round

from dnsurvey.api.measurements import channels_compare, channels_explain
from dnsurvey.base.errors import DnsurveyError
from dnsurvey.db.merge import merge
from support.commands import run, run_json, saved, sql


def at(provider, host, **columns):
    return server(host, server=f"ns{host}.{provider}", **columns)


def by_name(groups, *path):
    def dig(value):
        for key in path:
            value = value[key]
        return value

    return {group["name"]: dig(group) for group in groups}


def test_each_provider_is_judged_by_its_own_servers(db):
    good, bad = at("a-good.example", 1, tcp=True), at("z-bad.example", 2)
    dead = at("gone.example", 3, answer=None, status="dead", tcp=None)
    store_round(db, 0, {"both.example": [good, bad], "one.example": [good, dead]})
    groups = report(db)["by_provider"]
    assert by_name(groups, "support", "tcp", "share") == {"a-good.example": 1, "z-bad.example": 0, "gone.example": None}
    assert [(g["measured"], g["unmeasured"], g["only_here"]) for g in groups] == [(2, 0, 1), (0, 1, 0), (1, 0, 0)]
    assert column(db, "providers") == {"both.example": "a-good.example z-bad.example", "one.example": "a-good.example"}


def test_vanity_names_are_one_provider_and_every_group_is_in_the_json(db):
    vanity = {f"v{n}.example": [at(f"v{n}.example", 1), at(f"v{n}.example", 2)] for n in range(30)}
    beside_a_name = {f"w{n}.example": [at(f"w{n}.example" if n else "zone-host.example", 3)] for n in range(5)}
    own = {f"own.t{n}": [at(f"own.t{n}", 10 + n)] for n in range(20)}
    branded = {f"b{n}.example": [at(f"b{n}-dns.example", 4)] for n in range(6)}
    store_round(db, 0, vanity | beside_a_name | own | branded)
    found = report(db)
    shared = {"127.0.7.1": 30, "zone-host.example": 5, "127.0.7.4": 6}
    assert by_name(found["by_provider"], "measured") == shared | dict.fromkeys(own, 1)
    assert len(found["by_tld"]) == 21 and not found["cautions"]


def test_ases_and_dependence_on_one(db, tmp_path):
    table = saved(tmp_path, "127.0.7.0/30\t64500\n127.0.7.4/30\t64501\n", "ipasn.dat")
    hosts = {"one": (1, 2), "two": (1, 4), "unknown": (1, 9), "two-and-unknown": (1, 4, 9)}
    store_round(db, 0, {name: [server(host, tcp=host < 4) for host in own] for name, own in hosts.items()})
    found = report(db, asn=table)
    assert by_name(found["by_as"], "support", "tcp", "share") == {"AS64500": 1, "AS64501": 0, "unrouted": 0}
    assert (found["single_as"]["supported"], found["single_as"]["of"], kinds(found)) == (1, 3, {"unrouted_servers"})
    assert report(db)["single_as"] is None


def test_a_limited_address_leaves_doubt_and_a_stored_burst_is_pointed_out(db):
    limited = server(2, None, status="limited", tcp=None, dnssec=None, udq=None, tcp_reason="rate limited")
    store_round(db, 0, {"half": [server(1, tcp=True), limited]})
    assert (column(db, "tcp"), column(db, "tcp_reason")) == ({"half": None}, {"half": "rate limited"})
    assert kinds(report(db)) == {"rate_limited"}
    store_round(db, 0.1, {f"d{n}": [server(1, tcp=n > 1, tcp_reason=None if n > 1 else "timed out")] for n in range(9)})
    assert kinds(report(db)) == {"possible_rate_limit"}


def test_shards_join_after_a_merge_and_one_measured_twice_counts_once(db, tmp_path):
    def shard(file, number, day=0):
        domains = {f"d{number}-{n}": [server(1, tcp=number == 1)] for n in range(20)}
        store_round(tmp_path / file, day, domains, f"m{number}", name="may", shard=number, shards=2, list_size=40)
        merge([tmp_path / file], db)

    shard("a.db", 1)
    half = report(db)
    assert (half["domains"], half["measured"], kinds(half)) == (40, 20, {"missing_shards"})
    shard("b.db", 2, 0.01)
    shard("again.db", 2, 0.02)
    for choice in (None, "may", 1, "2"):
        whole = report(db, choice)
        assert [whole[key] for key in ("round", "domains", "measured", "cautions")] == [1, 40, 40, []]
    assert whole["support"]["tcp"] == 0.5 and len(column(db, "tcp")) == 40
    with pytest.raises(DnsurveyError, match=r"no round 'june'; the database has: 1 \(may\), 3 \(may\)"):
        report(db, "june")


def test_a_round_whose_runs_had_different_options_is_pointed_out(db):
    for number in (1, 2):
        store_round(db, 0, {f"d{number}": [server(1)]}, name="may", shard=number, shards=2, list_size=2)
    store_round(db, 0.1, {"d1": [server(1)]})
    sql(db, "UPDATE runs SET parameters = json_set(parameters, '$.trust_anchor', 1) WHERE round_id = 2")
    sql(db, "UPDATE runs SET parameters = json_set(parameters, '$.resolver', '127.0.2.1') WHERE round_id = 3")
    assert kinds(report(db, "may")) == {"mixed_options"} and not report(db, 3)["cautions"]
    assert [caution["kind"] for caution in channels_compare("may", 3, db).data["cautions"]] == ["mixed_options"] * 2


def test_compare_takes_lts_at_like_gaps_and_tells_its_noise(db):
    """The first answer has changed once, between the second round and the third. The other comes from two sites."""
    for day, answer, site in ((0, ONE, ONE), (1, ONE, ONE), (31, TWO, ONE), (59, TWO, TWO)):
        store_round(db, day, {"moved": [server(1, answer)], "anycast": [server(2, site, udq_varies=True)]})
    assert channels_compare(2, 3, db).data["channels"]["lts"]["unknown"] == 2
    found = channels_compare(3, 4, db).data
    assert [found["channels"]["lts"][key] for key in ("gained", "lost", "noise")] == [1, 1, 1]
    assert (tuple(found["lts_days"]), kinds(found)) == ((30, 28), {"lts_noise"})


def test_compare_counts_what_a_plain_loop_counts(db):
    draw = random.Random(1)

    def verdicts(names):
        return {f"d{n}": (draw.choice((1, 1, 2)), draw.choice((True, False, None))) for n in names}

    old, new = verdicts(range(80)), verdicts(range(10, 100))
    for day, listed in enumerate((old, new)):
        store_round(db, day, {name: [at(f"p{host}.example", host, tcp=tcp)] for name, (host, tcp) in listed.items()})
    words = {(False, True): "gained", (True, False): "lost", (True, True): "kept", (False, False): "never"}
    changes = {name: words.get((old[name][1], new[name][1]), "unknown") for name in old.keys() & new.keys()}
    moved = sum(changes[name] in ("gained", "lost") and old[name][0] != new[name][0] for name in changes)
    found = channels_compare(1, 2, db).data
    assert found["channels"]["tcp"] == {**Counter(changes.values()), "moved": moved, "noise": None}
    assert (found["only_old"], found["only_new"], found["cautions"]) == (10, 20, [])
    for host in (1, 2):
        stayed = Counter(word for name, word in changes.items() if old[name][0] == new[name][0] == host)
        own = by_name(found["by_provider"], "channels", "tcp")[f"p{host}.example"]
        assert {word: count for word, count in own.items() if count} == stayed


def test_explain_gives_every_address_in_every_round(db):
    store_round(db, 0, {"xn--bcher-kva.example": [server(1, tcp_reason="timed out"), server(2, tcp=True)]})
    store_round(db, 1, {"other.example": [server(1)]})
    store_round(db, 2, {"xn--bcher-kva.example": [server(1, tcp=True)]}, name="later")
    rounds = channels_explain("Bücher.example.", db).data["rounds"]
    assert [(r["round"], r["tcp"], [(s["tcp"], s["tcp_reason"]) for s in r["servers"]]) for r in rounds] == [
        (1, False, [(False, "timed out"), (True, None)]),
        (3, True, [(True, None)]),
    ]
    with pytest.raises(DnsurveyError, match="no round has measured"):
        channels_explain("absent.example", db)


@pytest.mark.slow
def test_the_commands_take_names_and_fold_details(db):
    for day, name in enumerate(("april", "may")):
        store_round(db, day, {"a.example": [server(1, tcp=name == "may", tcp_reason="timed out")]}, name=name)
    assert run_json("channels", "compare", "april", 2, "--db", db)["channels"]["tcp"]["gained"] == 1
    assert "no: timed out" in run("channels", "explain", "a.example", "--db", db).stdout
    for command, title in ((["report"], "By provider"), (["compare", 1, 2], "Every provider")):
        assert [title in run("channels", *command, *full, "--db", db).stdout for full in ([], ["--full"])] == [
            False,
            True,
        ]
