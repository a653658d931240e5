"""Surveys in one file: their names, samples of them, and who is behind what they found."""

import json
import random
from collections import Counter

import numpy as np
import pytest

from dnsurvey import api
from dnsurvey.analysis.survey.sampling import Sample
from dnsurvey.db.probed import Probed
from dnsurvey.db.schema.scans import exclusions, scans
from dnsurvey.db.store import Database
from dnsurvey.db.surveys import chosen_surveys
from dnsurvey.lab.survey.networks import as_table_text
from dnsurvey.lab.survey.population import OPEN, make_population
from dnsurvey.protocol.address_set import AddressSet
from dnsurvey.protocol.outcomes import Exclusion
from dnsurvey.scanner.engine.plan import ScanOptions
from dnsurvey.scanner.engine.planning import make_plan
from support.commands import exported, refusal, run, run_json, saved
from support.survey import Survey

ALONE = ["127.1.0.1"] * 2


def store(db, hosts, targets="127.9.0.0/24", **options):
    survey = Survey(db, targets=targets, **options)
    for host in hosts:
        survey.resolve(f"127.9.0.{host}", ALONE)
    survey.save()


def counts(db, *options):
    return {survey["name"]: survey["open_resolvers"] for survey in run_json("pools", "--db", db, *options)["surveys"]}


@pytest.mark.slow
def test_a_union_says_so_and_each_survey_can_be_chosen(db):
    store(db, [1, 2, 3], survey="first")
    store(db, [3, 4], survey="second")
    store(db, [5], targets="127.9.0.5", survey="second")
    found = run_json("pools", "--db", db)
    assert (found["open_resolvers"], found["estimate"], counts(db)) == (5, None, {"first": 3, "second": 3})
    assert "union over time" in (text := run("pools", "--db", db).stdout) and "10,300,000" not in text
    assert counts(db, "--survey", "latest") == {"second": 3} and counts(db, "--scan", 2) == {"second": 2}
    assert "union" not in run("pools", "--db", db, "--survey", "first").stdout
    assert api.pools(db, survey="first").data["open_resolvers"] == len(api.table("resolvers", db, survey="first")) == 3
    assert [len(api.table(name, db, survey="second")) for name in ("replies", "arrivals")] == [3, 6]
    assert [scan["survey"] for scan in run_json("status", "--db", db)["scans"]] == ["first", "second", "second"]
    assert "first, second" in refusal("pools", "--db", db, "--survey", "third")
    assert "no scan 1" in refusal("pools", "--db", db, "--survey", "second", "--scan", 1)
    run("report", "--db", db, "-o", page := db.with_suffix(".html"))
    assert "The trend" in page.read_text() and "From first to second" in page.read_text()


@pytest.mark.slow
def test_unnamed_shards_form_one_survey_whose_name_outlasts_a_merge(tmp_path, db):
    parts = [tmp_path / f"{number}.db" for number in range(4)]
    for path, shard in zip(parts, ("1/2", "2/2", "1/2", None), strict=True):
        store(path, [], seed=7, shard=shard)
    (name,), (unsharded,) = counts(parts[1]), counts(parts[3])
    assert run_json("pools", "--db", parts[1])["estimate"]["sampled"] == 0.5
    run("merge", *reversed(parts), "--db", db)
    surveys = run_json("pools", "--db", db)["surveys"]
    assert [(len(survey["scans"]), survey["sampled"]) for survey in surveys] == [(2, 1), (1, 0.5), (1, 1)]
    assert (surveys[0]["name"], surveys[2]["name"]) == (name, unsharded)
    assert run_json("pools", "--db", db, "--survey", name)["estimate"] is None


def samples(db, looks, seeds):
    """One survey's scans under each seed. They have no logs, which a count's estimate does not need."""
    with Database(db, create=True) as database, database.write() as connection:
        for targets, options in looks:
            options = ScanOptions("p.example", [targets], allow_reserved=True, survey="s", seed=0, **options)
            make_plan(options, db.parent / "none").record(connection)
        for seed in seeds:
            connection.execute(scans.update().values(position=scans.c.size, seed=seed))
            yield Sample(Probed(connection, chosen_surveys(connection, "s")[0].scans))


@pytest.mark.parametrize(
    "looks",
    [
        [("127.9.0.0/16", {"max_targets": "5%"})],
        [("127.9.0.0/16", {"max_targets": "70%"})],
        [("127.9.0.0/16", {"shard": "2/8"}), ("127.9.0.0/16", {"shard": "5/8", "max_targets": "30%"})],
        [("127.9.0.0/17", {"max_targets": "40%"}), ("127.9.0.0/16", {"max_targets": "10%"})],
    ],
    ids=["small", "large", "shards", "uneven"],
)
@pytest.mark.slow
def test_the_interval_holds_the_true_count_95_times_in_100(db, looks):
    draw = random.Random(1)
    hosts = {0x7F090000 + int(65536 * draw.random() ** 3) for _ in range(1500)} | set(range(0x7F094D00, 0x7F094E00))
    hosts, held = np.array(sorted(hosts), np.uint32), 0
    for sample in samples(db, looks, range(400)):
        count = sample.whole_count(hosts[sample.probed.holds(hosts)])
        held += count.low <= len(hosts) <= count.high
    assert 0.92 <= held / 400 <= 0.98
    assert sample.is_even == (looks[0][0] == looks[-1][0])


def test_the_sampled_share_counts_each_address_once(db):
    everyone = np.arange(0x7F090000, 0x7F090400, dtype=np.uint32)
    shards = [("1/2", "50%"), ("1/2", "20%"), ("3/4", "80%"), ("2/3", "10%")]
    (sample,) = samples(db, [("127.9.0.0/22", {"shard": s, "max_targets": m}) for s, m in shards], [1])
    assert sample.sampled == sample.probed.holds(everyone).mean()


def test_the_range_leaves_out_what_opted_out_on_the_way(db):
    store(db, [1], max_targets="50%")
    blocked = AddressSet([0x7F0900C0], [0x7F0900FF]).to_bytes()
    with Database(db) as database, database.write() as connection:
        row = {"run_id": 1, "number": 0, "time": 0, "position": 10, "reason": Exclusion.OPT_OUT, "addresses": blocked}
        connection.execute(exclusions.insert().values(row))
    assert run_json("pools", "--db", db)["estimate"]["range_size"] == 192


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    db, hosts = tmp_path_factory.mktemp("sampled") / "test.db", make_population(900, 1, ipv6=False)
    survey = Survey(db, targets="127.16.0.0/17", max_targets="40%", seed=1)
    targets = survey.meet(hosts)
    survey.save()
    return db, [host for host in hosts if host.role in OPEN and host.address in targets], survey.plan


def chains_of(host):
    return host.chains if host.habit == "asks_two_at_once" else host.chains[:1]


@pytest.mark.slow
def test_a_sample_is_scaled_and_marked(sampled):
    db, hosts, plan = sampled
    found = run_json("pools", "--db", db)
    estimate, count = found["estimate"], found["estimate"]["open_resolvers"]
    assert estimate["sampled"] == pytest.approx(0.4, abs=1e-4) and found["open_resolvers"] == len(hosts)
    assert count["low"] < 900 < count["high"] and count["value"] == round(len(hosts) / estimate["sampled"])
    for interval, value in (
        (estimate["pooled_share"], found["pooled_share"]),
        (estimate["chain_cdf"]["/24"][0], found["chain_cdf"]["/24"][0]),
    ):
        assert interval["value"] == value and 0.02 < interval["high"] - interval["low"] < 0.1
    assert set(estimate["chain_cdf"]) == set(found["chain_cdf"]) - {"explicit"}
    first_half = set(b"".join(plan.remaining()).decode().split()[: -(-plan.size // 2)])
    chains = [chain for host in hosts if host.address in first_half for chain in chains_of(host)]
    assert estimate["growth"][9] == {
        "sampled": pytest.approx(0.2, abs=1e-4),
        "open_resolvers": sum(host.address in first_half for host in hosts),
        "rdns_addresses": len({address for chain in chains for address in chain}),
        "pools": len({chain[0] for chain in chains if len(chain) > 1}),
    }
    assert all(estimate["growth"][-1][name] == found[name] for name in estimate["lower_bounds"])
    text = run("pools", "--db", db, "--figure", db.with_suffix(".png")).stdout
    assert "This is a sample of 40.0%" in text and f"at least {found['pools']}" in text


def test_operators_ases_and_countries(sampled, tmp_path):
    db, hosts, _ = sampled
    prefixes = [{"ipv4Prefix": "127.40.0.0/16", "service": "DNS"}, {"ipv6Prefix": "2001:db8::/32", "scope": "lab"}]
    files = {
        "large": saved(tmp_path, json.dumps({"creationTime": "2026", "prefixes": prefixes}).encode("utf-16"), "g.json"),
        "small": saved(tmp_path, json.dumps({"ipv4": ["127.32.0.0/20"], "ipv6": []}, indent=1), "q.json"),
        "unused": saved(tmp_path, "# ranges\r\n192.0.2.0/24\r\n2001:db8::/32"),
    }
    options = ["--db", db, "--operators", *(f"{name}={path}" for name, path in files.items())]
    options += ["--asn", saved(tmp_path, as_table_text(), "asn.tsv")]
    found = run_json("pools", *options)
    rows = [json.loads(line) for line in run("export", "resolvers", "--format", "jsonl", *options).stdout.splitlines()]
    for name, starts in (("large", ("127.40.",)), ("small", tuple(f"127.32.{n}." for n in range(16))), ("unused", ())):
        own = {
            h.address: chains
            for h in hosts
            if (chains := [c for c in chains_of(h) if any(a.startswith(starts) for a in c)])
        }
        chains = [chain for some in own.values() for chain in some]
        assert found["operators"][name] == {
            "open_resolvers": len(own),
            "share": len(own) / len(hosts),
            "rdns_addresses": len({address for chain in chains for address in chain if address.startswith(starts)}),
            "pools": (pools := len({chain[0] for chain in chains if len(chain) > 1})),
            "pools_within": pools,
            "pools_within_share": pools / found["pools"],
        }
        assert {row["address"] for row in rows if name in (row["operator"] or "")} == set(own) and bool(own) == bool(
            starts
        )
    assert Counter(row["asn"] for row in rows) == {row["asn"]: row["count"] for row in found["owners"]["by_as"]}
    assert Counter(row["country"] for row in rows) == found["owners"]["by_country"]
    assert {row[name] for row in exported("resolvers", db) for name in ("asn", "country", "operator")} == {None}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"ipv4": ["127.0.0.0/33"]}', "0 to 32"),
        ('{\n\n"ipv4": [', "list.txt:3"),
        ('{"other": 1}', "no address"),
        ("<html>", "web page"),
    ],
)
def test_a_bad_list_of_ranges_is_refused(sampled, tmp_path, text, cause):
    assert cause in refusal("pools", "--db", sampled[0], "--operators", f"x={saved(tmp_path, text)}")
