"""`channels measure` under the limits of BIND, Knot, NSD, dnsdist and nftables, and in shards."""

import random
from collections import defaultdict

import pytest
from channels.stored import column, kinds, report

from dnsurvey import api
from dnsurvey.api.measurements import channels_compare
from dnsurvey.lab.channels.manners import with_addresses
from dnsurvey.lab.channels.providers import NEW_CONNECTION, Provider, hosting
from dnsurvey.lab.layout import root_hints
from dnsurvey.lab.simulated.authority import Authority, zone_from_text
from dnsurvey.lab.simulated.root_and_tlds import serve_hierarchy, soa
from dnsurvey.protocol.addresses import Endpoint
from support.commands import counters, refusal, run, saved

pytestmark = pytest.mark.slow

RESET = "reject with tcp reset"
PROVIDERS = [
    Provider(
        "bind",
        ["127.0.20.1"],
        20,
        "named",
        "rate-limit { responses-per-second 5; all-per-second 20; };",
        [f"{NEW_CONNECTION} limit rate over 5/second {RESET}"],
    ),
    Provider("knot", ["127.0.20.2", "127.0.20.3"], 10, "knotd", "mod-rrl:\n- id: default\n  rate-limit: 2\n  slip: 2"),
    Provider("nsd", ["127.0.20.4", "127.0.20.5"], 10, "nsd", "rrl-ratelimit: 3\nrrl-slip: 0"),
    Provider("front", ["127.0.20.6"], 20, dnsdist="addAction(MaxQPSIPRule(20), RCodeAction(DNSRCode.REFUSED))"),
    Provider(
        "shared", ["127.0.20.7", "127.0.21.7"], 15, firewall=[f"{NEW_CONNECTION} limit rate over 5/second {RESET}"]
    ),
    Provider("udp", ["127.0.20.8"], 10, firewall=[f"{NEW_CONNECTION} drop"]),
]


def test_real_limits_change_no_verdict(tmp_path, db):
    names = [name for provider in PROVIDERS for name in provider.names]
    with hosting(PROVIDERS, tmp_path / "lab") as options:
        run("channels", "measure", saved(tmp_path, "\n".join(names)), *options, "--timeout", 1, "--db", db)
    found = api.table("domains", db).select("domain", "tcp", "dnssec", "udq", "chain", "answers_ns", "keeps_case")
    assert found.rows() == [(name, not name.startswith("udp"), True, True, "secure", True, True) for name in names]
    assert counters(db, "channels")[0]["pushed_back"] and not report(db)["cautions"]


@pytest.fixture
def anycast(network, tmp_path):
    """Two sites behind one address, and each query goes to either. The last domain never answers alike."""
    names, draw, turns = [f"d{n}.example" for n in range(31)], random.Random(1), defaultdict(int)
    authority = Authority(
        zone_from_text(name, f"{soa('ns1')}@ NS ns1\nns1 A 127.0.7.1\n@ A 192.0.2.1\n") for name in names
    )

    def site(name, addresses):
        turns[name] += 1
        host = turns[name] if name[0] == b"d30" else draw.choice((1, 2))
        return addresses if name[0] == b"ns1" else [f"192.0.2.{host}"]

    network.serve(Endpoint("127.0.7.1"), lambda query: with_addresses(authority.answer(query), site))
    serve_hierarchy(network, dict.fromkeys(names, "127.0.7.1"))
    listed, hints = saved(tmp_path, "\n".join(names)), saved(tmp_path, root_hints(), "hints")
    return ["channels", "measure", listed, "--root-hints", hints, "--allow-reserved", "--rate", 0]


def test_anycast_noise_is_told_from_change(anycast, db):
    for _ in range(2):
        run(*anycast, "--db", db)
    found = channels_compare(1, 2, db).data
    udq = found["channels"]["udq"]
    assert 3 < udq["gained"] + udq["lost"] <= udq["noise"] + 3 and kinds(found) == {"udq_noise"}
    assert column(db, "udq_varies")["d30.example"] is False


def test_shards_share_the_list_and_each_servers_rate(anycast, db, tmp_path):
    files = [tmp_path / "1.db", tmp_path / "2.db"]
    for number, file in enumerate(files, 1):
        run(*anycast, "--shard", f"{number}/2", "--name", "may", "--server-rate", 1000, "--db", file)
    run("merge", *files, "--db", db)
    found = report(db, "may")
    assert (found["domains"], found["measured"], len(found["rounds"]), found["cautions"]) == (31, 31, 1, [])
    assert found["rounds"][0]["parameters"]["server_rate"] == 500 and 0 < report(files[0])["measured"] < 31
    for words, cause in (
        (["--shard", "1/2"], "needs a --name"),
        (["--shard", "0/2", "--name", "may"], "is no shard"),
        (["--shard", "1/2", "--name", "may"], "continue it with --resume"),
        (["--shard", "3/3", "--name", "may"], "number of shards"),
        (["--name", "2026"], "a round's number"),
    ):
        assert cause in refusal(*anycast, *words, "--db", db)
