"""`cguard` as a resolver, beside Unbound."""

from concurrent.futures import ThreadPoolExecutor

import dns.flags
import dns.message
import dns.query
import dns.rcode
import pytest

from dnsurvey.lab.channels.domains import LOOPING, ROTATING, list_text, make_list
from support.commands import forked_server, refusal, run, run_json, saved
from support.guard import metrics
from support.hierarchy import SIGNED_BY_BIND, ask, outcome, slow_or_beyond_unbound, unbound, whole_hierarchy

pytestmark = pytest.mark.slow

OURS, THEIRS = "127.0.2.9", "127.0.2.1"
ASKED = [
    *(("", kind) for kind in ("A", "AAAA", "MX", "NS", "SOA", "DS", "DNSKEY")),
    *(
        (f"{label}.", "A")
        for label in ("www", "empty", "deep.empty", "nothing", "away", "dangling", "circle", "www.old")
    ),
    *(("www.", "CNAME"), ("mail.", "AAAA"), ("a.b.wild.", "TXT"), ("a.wild.", "A")),
]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with whole_hierarchy(tmp_path_factory.mktemp("hierarchy")) as name_servers:
        yield name_servers


def cguard(lab, folder, *options):
    roots = ["--root-hints", lab.root_hints, "--trust-anchor", lab.trust_anchor, "--allow-reserved"]
    return forked_server(["cguard", "--listen", OURS, *roots, *options], folder / "cguard.log")


def test_the_same_records_and_codes_as_unbound(lab, tmp_path):
    zones = [domain.name for domain in lab.domains] + [*LOOPING, "unregistered.example"]
    zones += [f"{child}{zone}" for zone in SIGNED_BY_BIND for child in ("", "signed.", "unsigned.")]
    rotating = {domain.name for domain in lab.domains if set(domain.servers) & set(ROTATING)}

    zones = sorted(set(zones) - slow_or_beyond_unbound(lab) - {"on-fails-below.example", "on-denies-ns.example"})

    def result(resolver, name, kind):
        try:
            rcode, records = outcome(ask(resolver, name, kind, timeout=12))
        except dns.exception.Timeout:
            rcode, records = dns.rcode.SERVFAIL, set()
        records = set() if rcode == dns.rcode.SERVFAIL else records  # Unbound shows how far a loop got
        rotates = any(f".{name}".endswith(f".{zone}") for zone in rotating)
        return rcode, {(owner, record.rdtype if rotates else record) for owner, record in records}

    def outcomes(resolver, zone):
        return {(label + zone, kind): result(resolver, label + zone, kind) for label, kind in ASKED}

    with cguard(lab, tmp_path), unbound(lab, THEIRS, validating=False), ThreadPoolExecutor(30) as pool:
        parts = [[pool.submit(outcomes, resolver, zone) for zone in zones] for resolver in (OURS, THEIRS)]
        ours, theirs = ({key: value for part in own for key, value in part.result().items()} for own in parts)
        signed = [outcome(ask(resolver, "www.rsa.example", want_dnssec=True)) for resolver in (OURS, THEIRS)]
        assert metrics(tmp_path / "cguard.log")["detections"] == {}
    # On a busy machine Unbound now and then gives up on a name, so a fresh one is asked those alone.
    with unbound(lab, THEIRS, validating=False):
        for name, kind in theirs:
            if theirs[name, kind][0] == dns.rcode.SERVFAIL != ours[name, kind][0]:
                theirs[name, kind] = result(THEIRS, name, kind)
    assert {key: (ours[key], theirs[key]) for key in theirs if ours[key] != theirs[key]} == {}
    assert signed[0] == signed[1] and len(signed[0][1]) == 5
    assert {rcode for rcode, _ in ours.values()} == {0, 2, 3} and sum(bool(r) for _, r in ours.values()) > 400


def test_caching_joining_and_who_may_ask(lab, tmp_path):
    def upstream():
        return metrics(tmp_path / "cguard.log")["upstream"]["udp_queries"]

    query = dns.message.make_query("nothing.ON-nsd.example", "A")
    with cguard(lab, tmp_path, "--allow", "127.0.0.0/24", "--cache-size", 100):
        assert dns.query.udp(query, OURS, 5, source="127.0.1.99").rcode() == dns.rcode.REFUSED
        assert ask(OURS, "on-nsd.example", flags=0).rcode() == dns.rcode.REFUSED
        assert dns.query.udp(dns.message.make_query("large.example", "A"), OURS, 5).flags & dns.flags.TC
        ask(OURS, "on-nsd.example")
        before = upstream()
        with ThreadPoolExecutor(20) as pool:
            responses = list(pool.map(lambda way: way(query, OURS, 5), [dns.query.udp, dns.query.tcp] * 10))
        assert {(r.rcode(), r.authority[0].rdtype) for r in responses} == {(dns.rcode.NXDOMAIN, dns.rdatatype.SOA)}
        assert upstream() == before + 1
        for number in range(400):
            ask(OURS, f"n{number}.on-nsd.example")
        assert metrics(tmp_path / "cguard.log")["state"]["cached"] < 120


def test_measured_channels_feed_the_resolver_and_the_latency_model(lab, tmp_path, db):
    names = ["on-refuses-tcp.example", "rsa.example", "on-nsd.example", "on-rotating-udp.example"]
    listed = saved(tmp_path, list_text([entry for entry in make_list(lab.domains) if entry.name in names]))
    run("channels", "measure", listed, "--root-hints", lab.root_hints, "--allow-reserved", "--rate", 0, "--db", db)
    with cguard(lab, tmp_path, "--preload", db):
        assert "6 channels" in (tmp_path / "cguard.log").read_text()
    model = run_json("simulate", "latency", "--db", db)
    assert model["picks"] == {"lts": 0, "dnssec": 0.25, "tcp": 0.25, "udq": 0.25, "public": 0.25}
    assert model["channel_ms"]["tcp"] == run_json("channels", "report", "--db", db)["latency_ms"]["tcp"][50]
    assert "--allow-reserved" in refusal("cguard", "--listen", OURS, "--root-hints", lab.root_hints)
