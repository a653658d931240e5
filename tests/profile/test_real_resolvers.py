"""Profiles of Unbound, BIND, Knot Resolver, PowerDNS Recursor and dnsmasq."""

import contextlib
from collections import Counter

import pytest

from dnsurvey.lab.layout import BOGUS_ZONE, PROBE_SERVER, PROBE_SERVER_IPV6, PROBE_ZONE
from dnsurvey.lab.real.resolvers import RealResolver
from support.commands import exported, run, run_json
from support.network import captured_queries, dropping
from support.profiles import forwarders, letters, profile, profile_server, signed_root, verdicts
from support.real_survey import all_running, serving, survey

pytestmark = pytest.mark.slow

POOL = [f"127.0.9.{host}" for host in range(1, 4)]
NO_TCP = "ip saddr { 127.0.2.5, 127.0.2.12, 127.0.2.22, 127.0.2.32 } tcp dport 53"
# The scanner's links and the probe server's, each way.
LOSSY = [f"ip {way} {host}" for way in ("saddr", "daddr") for host in (PROBE_SERVER, "127.0.8.0/21")]
LOSSY += [f"ip6 {way} {PROBE_SERVER_IPV6}" for way in ("saddr", "daddr")]
KNOT_FORWARDING = "policy.add(policy.all(policy.FORWARD('127.0.2.2')))"


@pytest.fixture(scope="module")
def anchor():
    with signed_root() as text:
        yield text


def cast_of(anchor):
    """Each with its four columns, as `letters` writes them."""

    def at(host, program, **setup):
        return RealResolver(program, f"127.0.2.{host}", **setup)

    return [
        (at(1, "unbound"), "TM--"),
        (at(2, "unbound", settings="qname-minimisation: no"), "T---"),
        (at(3, "unbound", ipv6=True), "TM6-"),
        (at(4, "unbound", anchor=anchor), "TM-V"),
        (at(5, "unbound"), "-M--"),
        (at(6, "unbound", egress=POOL), "TM--"),
        (at(11, "named", ipv6=True, anchor=anchor), "TM6V"),
        (at(12, "named", settings="qname-minimization off;"), "----"),
        (at(21, "kresd", ipv6=True, anchor=anchor), "TM6V"),
        (at(22, "kresd", settings="option('NO_MINIMIZE', true)"), "----"),
        (at(23, "kresd", anchor=anchor, settings=KNOT_FORWARDING, egress=["127.0.2.23"]), "T--V"),
        (at(31, "pdns_recursor", ipv6=True, anchor=anchor), "TM6V"),
        (at(32, "pdns_recursor", settings="qname-minimization=no"), "----"),
        (at(41, "dnsmasq", upstreams=["127.0.2.3"]), "TM6-"),
        (at(42, "dnsmasq", upstreams=["127.0.2.2"], anchor=anchor), "T--V"),
        (at(43, "dnsmasq", upstreams=["127.0.2.4"]), "TM-V"),
        (at(44, "dnsmasq", upstreams=["127.0.2.5"]), "-M--"),
    ]


def test_each_set_up_gets_its_four_columns(anchor, tmp_path, db):
    cast = cast_of(anchor)
    with dropping(NO_TCP), profile_server(db), all_running(tmp_path, [resolver for resolver, _ in cast]):
        before = survey(db, "127.0.2.0/26", len(cast))
        with captured_queries(tmp_path) as queries:
            summary = profile(db, "--cooldown", 1)
        checks = [
            run("doctor", PROBE_ZONE, "--bogus-zone", BOGUS_ZONE, "--resolver", f"127.0.2.{host}", "--db", db).stdout
            for host in (11, 1)
        ]
    assert verdicts(db) == {resolver.address: expected for resolver, expected in cast}
    assert "warning" not in checks[0] and "validates, and refuses" in checks[0] and checks[1].count("warning") == 2

    # What a forwarder does is not put down to its upstream, nor the reverse.
    behind = verdicts(db, "rdns")
    assert (behind["127.0.2.2"], behind["127.0.2.3"], behind["127.0.2.5"]) == ("T---", "TM6-", "-M--")
    assert not any(f"127.0.2.{host}" in behind for host in (23, 41, 42, 43, 44))

    upstreams = {address for resolver, _ in cast for address in resolver.upstreams}
    got = Counter(address for _, address in queries if address.startswith("127.0.2.") and address not in upstreams)
    assert len(got) == len(cast) - len(upstreams) and max(got.values()) <= 8 and summary["finished"]
    after = run_json("pools", "--db", db)
    assert all(after[key] == before[key] for key in ("open_resolvers", "rdns_addresses", "pools", "chain_cdf"))
    assert after["profile"]["traits"]["validates"]["true"] == 7


def test_a_pool_gets_what_its_members_agree_on(anchor, tmp_path, db):
    # Unbound draws an address for each query, so it takes many forwarders to see every member do everything.
    hosts = [f"127.0.10.{host}" for host in range(1, 61)]
    cast = [RealResolver("unbound", "127.0.2.6", egress=POOL), forwarders(hosts, "127.0.2.6")]
    with profile_server(db), all_running(tmp_path, cast):
        survey(db, "127.0.10.0/26", len(hosts))
        profile(db, "--cooldown", 1)
    assert {letters(row) for row in exported("pools", db)} == {"TM--"}


@pytest.mark.soak
def test_a_tenth_of_all_packets_is_lost(anchor, tmp_path, db):
    behind = [row for row in cast_of(anchor) if int(row[0].address.split(".")[3]) in (2, 5, 11, 21, 31)]
    groups = {resolver.address: [f"127.0.{10 + n}.{h}" for h in range(1, 31)] for n, (resolver, _) in enumerate(behind)}
    truth = {address: expected for resolver, expected in behind for address in groups[resolver.address]}
    cast = [*(resolver for resolver, _ in behind), *(forwarders(own, upstream) for upstream, own in groups.items())]
    with contextlib.ExitStack() as faults, profile_server(db), all_running(tmp_path, cast):
        survey(db, "127.0.8.0/21", len(truth))
        faults.enter_context(dropping("".join(f"{link} numgen random mod 10 0 drop; " for link in LOSSY) + NO_TCP))
        profile(db, "--cooldown", 1)
    pairs = [pair for address, found in verdicts(db).items() for pair in zip(found, truth[address], strict=True)]
    assert len(pairs) == 4 * len(truth) and all(found in (true, "?") for found, true in pairs)
    assert sum(found == "?" for found, _ in pairs) < 0.05 * len(pairs), Counter(verdicts(db).values())


def test_doctor_finds_a_bogus_zone_that_is_not_served(anchor, tmp_path, db):
    with serving(db), RealResolver("unbound", "127.0.2.1").start(tmp_path):
        arguments = ["doctor", PROBE_ZONE, "--bogus-zone", BOGUS_ZONE, "--resolver", "127.0.2.1", "--db", db]
        assert f"give `serve` --bogus-zone {BOGUS_ZONE}" in run(*arguments, status=1).stdout
        survey(db, "127.0.2.1", 1)
        profile(db)
    (row,) = exported("resolvers", db)
    assert letters(row) == "TM??" and "no IPv6 address" in row["reaches_ipv6_reason"]
