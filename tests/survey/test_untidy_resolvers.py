"""Real programs in ordinary set-ups that a naive survey gets wrong."""

import subprocess

import dns.message
import dns.query
import pytest

from dnsurvey.lab.layout import PROBE_SERVER, PROBE_SERVER_IPV6
from dnsurvey.lab.machine.namespace import add_address, has_ipv6
from dnsurvey.lab.machine.programs import installed
from dnsurvey.lab.real.resolvers import RealResolver
from dnsurvey.lab.simulated.network import SimulatedNetwork
from dnsurvey.lab.simulated.root_and_tlds import serve_hierarchy
from dnsurvey.protocol.probe import LONGEST_ZONE
from support.commands import exported, run
from support.real_survey import all_running, serving, survey

pytestmark = pytest.mark.slow

LONE, OTHER, POOL = "127.0.2.1", "127.0.2.2", "127.0.2.3"
EGRESS = [f"127.0.9.{host}" for host in range(1, 201)]
LONGEST, TOO_LONG = (f"{'z' * (length - 8)}.example" for length in (LONGEST_ZONE, LONGEST_ZONE + 1))


@pytest.fixture(scope="module", autouse=True)
def root():
    with SimulatedNetwork() as network:
        zones = dict.fromkeys(("probe.example", LONGEST, TOO_LONG), PROBE_SERVER)
        serve_hierarchy(network, zones, records=f"ns1.probe.example. AAAA {PROBE_SERVER_IPV6}\n")
        yield


def unbound(address, settings="", **more):
    return RealResolver("unbound", address, settings=settings, **more)


def dnsmasq(count, upstreams, settings="", subnet="127.0.10"):
    """One program that listens as so many forwarders."""
    more = "".join(f"listen-address={subnet}.{host}\n" for host in range(2, count + 1))
    for host in range(1, count + 1):
        add_address(f"{subnet}.{host}")
    return RealResolver("dnsmasq", f"{subnet}.1", settings=more + settings, upstreams=upstreams)


def test_forwarders_that_ask_two_upstreams_at_once(tmp_path, db):
    cast = [unbound(LONE), unbound(POOL, egress=EGRESS), dnsmasq(15, [LONE, POOL], "all-servers")]
    with serving(db), all_running(tmp_path, cast):
        found = survey(db, "127.0.10.1-127.0.10.15", 15, settled=lambda found: found["several_chains"] == 15)
    seen = {row["source"] for row in exported("arrivals", db) if str(row["target"]).startswith("127.")}
    assert (found["open_resolvers"], found["several_chains"], found["rdns_addresses"]) == (15, 15, len(seen))
    assert len(seen) > 40 and found["pools"] > 5 and 0.2 < found["pooled_share"] < 0.8
    assert not any(LONE in row["members"] for row in exported("pools", db))
    assert sorted(row["in_table_1"] for row in exported("chains", db)) == [False] * 15 + [True] * 15


@pytest.mark.parametrize("zone", [LONGEST, TOO_LONG])
def test_forwarders_that_pass_only_512_bytes(tmp_path, db, zone):
    cast = [unbound(POOL, "max-udp-size: 512", egress=EGRESS), dnsmasq(40, [POOL], "edns-packet-max=512")]
    with serving(db, zone=zone), all_running(tmp_path, cast):
        # So many truncated replies look like a rate limit, and would be asked again at the slowest pace.
        found = survey(
            db, "127.0.10.0/26", 40, "--no-recheck", zone=zone, settled=lambda found: found["arrivals"].get("exhausted")
        )
        advice = run("doctor", zone, "--resolver", POOL, "--db", db).stdout
    cut = found["unconfirmed"]["truncated"]
    assert found["open_resolvers"] + cut == 40 and found["suspect_subnets"] == 0
    assert (
        (cut > 25 and "warning zone length" in advice) if zone == TOO_LONG else (cut == 0 and "warning" not in advice)
    )


@pytest.mark.skipif(not has_ipv6(), reason="no IPv6")
def test_one_machine_with_both_families(tmp_path, db):
    add_address(PROBE_SERVER_IPV6)
    cast = [unbound(LONE, egress=[LONE, "::1"]), dnsmasq(60, [LONE])]
    with serving(db, PROBE_SERVER_IPV6), all_running(tmp_path, cast):
        found = survey(db, "127.0.10.0/26", 60)
    mixed = found["mixed_family"]
    assert 0 < mixed == found["pooled"] and (found["rdns_addresses"], found["pool_groups"]) == (2, 1)
    assert found["family_change"] == {"pooled": mixed, "pools": found["pools"], "second_challenge": mixed}
    assert f"change of family alone accounts for {100 * mixed / 60:.1f} points" in run("pools", "--db", db).stdout


FORWARDING_BIND = RealResolver("named", "127.0.10.1", settings=f"forward only; forwarders {{ {LONE}; }};")
POWERDNS_WITHOUT_DO = RealResolver("pdns_recursor", LONE, settings="dnssec=off")
SUBNET_MODULE = 'module-config: "subnetcache iterator"\n'


@pytest.mark.parametrize(
    ("feature", "upstream", "forwarder", "share"),
    [
        ("mixed_case", unbound(LONE), unbound("127.0.10.1", "use-caps-for-id: yes", upstreams=[LONE]), 0),
        ("mixed_case", unbound(LONE, "use-caps-for-id: yes"), "", 1),
        ("client_subnet", unbound(LONE, f"{SUBNET_MODULE}client-subnet-always-forward: yes"), "add-subnet=24", 0),
        ("client_subnet", unbound(LONE, f"{SUBNET_MODULE}send-client-subnet: {PROBE_SERVER}"), "", 1),
        ("cookie", RealResolver("named", LONE), "", 1),
        ("cookie", unbound(LONE), FORWARDING_BIND, 0),
        ("dnssec_ok", unbound(LONE), "", 1),
        ("dnssec_ok", POWERDNS_WITHOUT_DO, unbound("127.0.10.1", upstreams=[LONE]), 0),
    ],
)  # fmt: skip
def test_a_feature_is_put_down_to_whose_doing_it_is(tmp_path, db, feature, upstream, forwarder, share):
    forwarder = dnsmasq(1, [f"{LONE}@127.0.10.1"], forwarder) if isinstance(forwarder, str) else forwarder
    with serving(db), all_running(tmp_path, [upstream, forwarder]):
        found = survey(db, "127.0.10.1", 1)
    assert (found["rdns_addresses"], found["features"][feature]) == (1, share)
    if feature in ("mixed_case", "client_subnet"):
        assert any(row[feature] for row in exported("arrivals", db) if row["target"]), "it never reached the server"


def test_a_resolver_that_strips_the_answer_prefix(tmp_path, db):
    own, scanner = ["--answer-prefix", "127.99.0.0/24"], tmp_path / "scanner.db"
    with all_running(tmp_path, [unbound(LONE, "private-address: 198.18.0.0/15")]):
        with serving(db):
            found = survey(db, LONE, 1, settled=lambda found: found["unconfirmed"]["empty"])
            assert (found["open_resolvers"], found["unconfirmed"]) == (0, {"truncated": 0, "empty": 1})
            assert (
                "strips 198.19.0.0/16"
                in run("doctor", "probe.example", "--resolver", LONE, "--db", db, status=1).stdout
            )
        with serving(db, *own):
            run("doctor", "probe.example", "--resolver", LONE, "--db", db)
            assert survey(db, LONE, 1)["open_resolvers"] == 1
            # A scanner elsewhere that was not told of the prefix.
            run("merge", db, "--db", scanner)
            survey(scanner, LONE, 1, "--answer-prefix", "198.19.0.0/16")
    run("merge", db, "--db", scanner)
    assert [row["outcome"] for row in exported("replies", scanner)] == ["empty", "answer", "changed"]
    assert "1 open resolvers" in run("pools", "--db", scanner, "--scan", 3).stdout


@pytest.mark.parametrize(("sample", "count"), [("100%", 256), ("25%", None)])
def test_a_middlebox_that_answers_for_a_whole_subnet(tmp_path, db, sample, count):
    rule = f"type nat hook output priority -100; ip daddr 127.0.20.0/24 udp dport 53 dnat to {LONE}"
    subprocess.run([installed("nft"), f"table ip box {{ chain out {{ {rule}; }}; }}"], check=True)
    try:
        with serving(db), all_running(tmp_path, [unbound(LONE), dnsmasq(20, [LONE], subnet="127.0.21")]):
            options = ["--max-targets", sample, "--seed", 1, "--subnet-rate", 0]
            listed = run(
                "scan", "127.0.20.0/23", "--zone", "x", "--allow-reserved", "--dry-run", *options
            ).stdout.split()
            honest = sum(target in {f"127.0.21.{host}" for host in range(1, 21)} for target in listed)
            boxed = sum(target.startswith("127.0.20.") for target in listed)
            found = survey(db, "127.0.20.0/23", honest + boxed, *options)
    finally:
        subprocess.run([installed("nft"), "delete table ip box"], check=True)
    assert (found["open_resolvers"], found["suspect_subnets"], found["in_suspect_subnets"]) == (
        honest + boxed,
        1,
        count or boxed,
    )
    assert f"Without those there are {honest} open" in run("pools", "--db", db).stdout


def test_a_forwarding_unbound_joins_no_upstreams_into_a_pool(tmp_path, db):
    more = "".join(f"interface: 127.0.10.{host}\n" for host in range(2, 31))
    with (
        serving(db),
        all_running(tmp_path, [unbound(LONE), unbound(OTHER), unbound("127.0.10.1", more, upstreams=[LONE, OTHER])]),
    ):
        found = survey(db, "127.0.10.0/26", 30)
    assert found["several_chains"] > 0, "it never asked again through the other upstream"
    assert (found["open_resolvers"], found["rdns_addresses"], found["pools"], found["pooled_share"]) == (30, 2, 0, 0)


def set_ups():
    """Each is a resolver, or a resolver and the forwarders in front of it."""
    tuned = [
        "prefetch: yes",
        "serve-expired: yes",
        "cache-min-ttl: 3600",
        "cache-max-ttl: 0",
        'module-config: "dns64 iterator"\ndns64-prefix: 64:ff9b::/96',
        "tcp-upstream: yes",
        "qname-minimisation-strict: yes\nharden-referral-path: yes",
    ]
    yield from ([unbound(f"127.0.2.{host}", settings)] for host, settings in enumerate(tuned, 1))
    yield [RealResolver("named", "127.0.2.8", settings="minimal-responses no; message-compression no;")]
    shared = unbound("127.0.3.1")
    rebinding = RealResolver("dnsmasq", "127.0.2.9", settings="stop-dns-rebind", upstreams=["127.0.3.2"])
    yield [shared, unbound("127.0.3.2", upstreams=[shared.address]), rebinding]
    yield [shared, RealResolver("pdns_recursor", "127.0.2.10", settings=f"forward-zones-recurse=.={shared.address}")]
    yield [
        shared,
        RealResolver("kresd", "127.0.2.11", settings=f"policy.add(policy.all(policy.STUB('{shared.address}')))"),
    ]


def test_one_resolver_is_one_however_it_is_set_up(tmp_path, db):
    programs = {program.address: program for set_up in set_ups() for program in set_up}
    truth = {
        set_up[-1].address: ("forwarder" if set_up[1:] else "resolver", [set_up[0].address]) for set_up in set_ups()
    }
    with serving(db), all_running(tmp_path, programs.values()):
        for _ in range(2):  # the second time with warm caches
            found = survey(db, "127.0.2.0/28", len(truth))
            # Someone else asks for the names again, as a security product may.
            probes = {row["target"]: row["qname"] for row in exported("arrivals", db) if row["step"] == 0}
            for target in truth:
                dns.query.udp(dns.message.make_query(probes[target], "AAAA"), target, 10)
            assert (found["pools"], found["several_chains"], found["cautions"]) == (0, 0, [])
            assert {row["address"]: (row["kind"], row["egress"]) for row in exported("resolvers", db)} == truth
