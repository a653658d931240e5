"""Software, large answers, source ports and reply sizes of real programs."""

import re
import subprocess
from collections import Counter

import dns.message
import dns.query
import pytest

from dnsurvey import api
from dnsurvey.lab.layout import PROBE_SERVER, PROBE_ZONE
from dnsurvey.lab.machine.programs import installed
from dnsurvey.lab.real.resolvers import RealResolver
from support.commands import exported, refusal, run, run_json
from support.network import captured, dropping
from support.profiles import forwarders, profile, profile_arguments, profile_server, signed_root
from support.real_survey import all_running, survey

pytestmark = pytest.mark.slow


def at(host, program, **setup):
    return RealResolver(program, f"127.0.2.{host}", **setup)


# Each with its family, who answered, the limit of its largest answer, and whether it serves ANY.
CAST = [
    (at(1, "unbound"), "Unbound", "resolver", 4096, True),
    (at(2, "unbound", settings="hide-version: yes\nmax-udp-size: 1232\ndeny-any: yes"), None, None, 1232, False),
    (at(3, "unbound", settings='version: "=<b>go away"\nmax-udp-size: 1472'), None, "resolver", 1472, True),
    (at(11, "named"), "BIND", "resolver", 1232, True),
    (at(12, "named", settings="version none; max-udp-size 512; minimal-any yes;"), None, None, 512, False),
    (at(21, "kresd"), None, None, 1232, False),
    (at(31, "pdns_recursor"), "PowerDNS Recursor", "resolver", 1232, True),
    (at(41, "dnsmasq", upstreams=["127.0.2.11"]), "dnsmasq", "forwarder", 1232, True),
    (at(42, "dnsdist", upstreams=["127.0.2.11"]), "BIND", None, 1232, True),
    (at(43, "unbound", upstreams=["127.0.2.11"], egress=["127.0.2.11"]), "Unbound", "forwarder", 4096, True),
]


def own_version(program):
    flag = {"unbound": "-V", "named": "-v", "pdns_recursor": "--version", "dnsmasq": "--version"}[program]
    done = subprocess.run([installed(program), flag], capture_output=True, text=True)
    return done.stdout + done.stderr


def test_software_and_large_answers(tmp_path, db):
    with signed_root(), profile_server(db), all_running(tmp_path, [row[0] for row in CAST]):
        with captured(tmp_path, "udp port 53", "ip.src", "udp.dstport", "udp.length", "dns.flags.response") as packets:
            survey(db, "127.0.2.0/26", len(CAST))
            assert "at most 0.2 MB" in run(*profile_arguments(db, "--amplification", "--dry-run")).stderr
            profile(db, "--software", "--amplification", "--cooldown", 1)
        profile(db, "--cooldown", 1)  # a later one without them takes nothing away
        assert "began without --software" in refusal(*profile_arguments(db, "--software", "--resume"))
    rows = {row["address"]: row for row in exported("resolvers", db)}
    found = {
        address: (row["software"], row["answered_by"], -(-row["largest_answer"] // 64), row["serves_any"])
        for address, row in rows.items()
    }
    for resolver, family, who, limit, serves_any in CAST:
        row = rows[resolver.address]
        assert (row["software"], row["answered_by"], row["serves_any"]) == (family, who, serves_any), found
        assert limit - 40 <= row["largest_answer"] <= limit, found
        assert not family or resolver.program == "dnsdist" or row["version"] in own_version(resolver.program)
        assert [resolver.address, str(row["largest_answer"] + 8), "1"] in [[p[0], *p[2:]] for p in packets]
    assert rows["127.0.2.3"]["version_text"] == "=<b>go away"
    assert "'=<b>go away" in run("export", "resolvers", "--db", db).stdout
    assert run_json("pools", "--db", db)["profile"]["software"]["families"]["Unbound"] == 2

    sizes = Counter((source, int(length) - 8) for source, _, length, is_reply in packets if is_reply == "1")
    probe = len(dns.message.make_query(f"{'a' * 16}.{PROBE_ZONE}", "A", use_edns=0).to_wire())
    assert [p for p in packets if p[1:] == ["53", str(probe + 8), "0"]]
    for row in exported("responders", db):
        assert sizes[row["address"], row["reply_bytes"]] and row["amplification"] == row["reply_bytes"] / probe


@pytest.mark.soak
def test_a_firewall_that_drops_large_replies_is_doubted_wherever_the_profile_is_shown(tmp_path, db):
    cast = [
        at(1, "unbound"),
        at(2, "unbound", settings='version: "9.9.9.9"'),
        at(3, "unbound", settings='version: "unbounded"'),
    ]
    with signed_root(), profile_server(db), all_running(tmp_path, cast):
        for name in ("old", "new"):
            survey(db, "127.0.2.0/30", len(cast), "--survey", name)
        with dropping("udp length > 1480"):
            profile(db, "--software", "--amplification", "--cooldown", 0.5)
    for result in (api.pools(db, survey="new"), api.compare("old", "new", db), api.trend(db)):
        assert "large_replies_lost" in [caution["kind"] for caution in result.cautions]
    assert api.table("resolvers", db)["software"].to_list() == ["Unbound", None, None]
    assert re.search(r"Claim Unbound +- +33.3%", run("compare", "old", "new", "--db", db, "--full").stdout)


def test_the_server_gives_a_large_answer_only_over_tcp(db):
    with signed_root(), profile_server(db):
        for letter in "pqrsy":
            for kind in ("TXT", "ANY", "A"):
                query = dns.message.make_query(f"b.a.{'a' * 16}-{letter}.{PROBE_ZONE}", kind, payload=4096)
                assert len(dns.query.udp(query, PROBE_SERVER, 20).wire) <= len(query.to_wire()) + 100
        query = dns.message.make_query(f"b.a.{'a' * 16}-s.{PROBE_ZONE}", "TXT", payload=4096)
        whole = dns.query.tcp(query, PROBE_SERVER, 20)
    assert 4000 < len(whole.wire) <= 4096 and whole.answer[0].ttl == 0


ONE_PORT = "outgoing-port-avoid: 0-65535\noutgoing-port-permit: 5301\noutgoing-range: 1"
UPSTREAMS = [
    (at(1, "unbound"), "random"),
    (at(2, "unbound", settings=ONE_PORT), "fixed"),
    (at(3, "unbound", settings="outgoing-port-avoid: 0-65535\noutgoing-port-permit: 6000-6255"), "narrow"),
    (at(11, "named"), "random"),
    (at(12, "named", settings="use-v4-udp-ports { 5302; };"), "fixed"),
    (at(21, "kresd"), "random"),
    (at(31, "pdns_recursor"), "random"),
]


def test_source_ports(tmp_path, db):
    groups = {own.address: [f"127.0.{8 + n}.{host}" for host in range(1, 9)] for n, (own, _) in enumerate(UPSTREAMS)}
    cast = [*(own for own, _ in UPSTREAMS), *(forwarders(hosts, upstream) for upstream, hosts in groups.items())]
    with signed_root(), profile_server(db), all_running(tmp_path, cast):
        exposure = survey(db, "127.0.8.0/21", 8 * len(groups))["exposure"]
    assert {row["address"]: row["ports"] for row in exported("rdns", db)} == {own.address: v for own, v in UPSTREAMS}
    assert [exposure[key] for key in ("weak_rdns", "open_resolvers_behind", "unknown_rdns")] == [3, 24, 0]
