"""Real resolvers get the same answers through the guard as without it."""

import dataclasses
import functools
import re
from concurrent.futures import ThreadPoolExecutor

import dns.flags
import dns.name
import dns.rdataset
import dns.zone
import pytest
from dns.rdatatype import AAAA, CNAME, NS, NSEC, NSEC3, NSEC3PARAM, RRSIG, SOA, A

from dnsurvey.lab.layout import ROOT
from dnsurvey.lab.real.resolvers import CAST, RealResolver
from dnsurvey.lab.real.servers import RealServer
from dnsurvey.lab.simulated.authority import Authority, zone_from_text
from dnsurvey.lab.simulated.network import SimulatedNetwork
from dnsurvey.lab.simulated.root_and_tlds import delegation, soa
from dnsurvey.lab.simulated.signing import sign
from dnsurvey.protocol.addresses import Endpoint
from support.commands import DATA, saved
from support.guard import BACKEND, CHALLENGE, GUARD, guard, metrics
from support.hierarchy import ask, outcome
from support.large_zone import large_zone

pytestmark = pytest.mark.slow

CHILD = "127.0.8.3"
UNLOADABLE = re.compile(r'ech="abcd"|.*(dohpath|ohttp|naptr02).*')  # by one parser or another
PUBLIC = {"types.lab": ("example.zone", "example"), "example": ("nsec3.zone", "example")}
PUBLIC["uri.arpa"] = ("uri.arpa.zone", "uri.arpa")


def public_zone(name, file, origin):
    """With every name server moved into the lab, so that nothing in the file is ever asked."""
    zone = dns.zone.from_text(UNLOADABLE.sub("", (DATA / "zones" / file).read_text()), origin)
    zone = dns.zone.from_text(zone.to_text(relativize=True), name, relativize=False)
    for owner, node in list(zone.nodes.items()):
        if node.get_rdataset(1, NS):
            server = "ns1.large.lab." if owner == zone.origin else "ns1.sub.large.lab."
            node.replace_rdataset(dns.rdataset.from_text("IN", "NS", 300, server))
        if name == "types.lab":  # it is unsigned, and NSD refuses stray DNSSEC records
            node.rdatasets[:] = [r for r in node if r.rdtype not in (RRSIG, NSEC, NSEC3, NSEC3PARAM)]
            if owner == zone.origin:
                node.replace_rdataset(zone_from_text(name, soa("ns1") + "@ NS ns1").get_rdataset(name + ".", SOA))
    return zone


def zone_text(zone):
    """Rare types in the generic form, which every server reads."""
    return "".join(
        f"{name} {ttl} IN {data.rdtype.name} {data}\n"
        if data.rdtype in (SOA, NS, CNAME, RRSIG, NSEC, NSEC3, A, AAAA)
        else f"{name} {ttl} IN TYPE{int(data.rdtype)} {data.to_generic()}\n"
        for name, ttl, data in sorted(zone.iterate_rdatas(), key=lambda row: row[2].rdtype != SOA)
    )


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder = tmp_path_factory.mktemp("zones")
    more = delegation("sub.large.lab", CHILD) + "old DNAME wild\n"
    zones = {"large.lab": zone_from_text("large.lab", large_zone(GUARD) + more)}
    zones["signed.lab"] = zone_from_text("signed.lab", large_zone(GUARD))
    zones |= {name: public_zone(name, *source) for name, source in PUBLIC.items() if DATA.is_dir()}
    text = f"{soa('a.root.')}@ NS a.root.\na.root. A {ROOT}\n" + sign(zones["signed.lab"], "ecdsa")
    text += delegation("large.lab", GUARD) + delegation("signed.lab", GUARD)
    root = zone_from_text(".", text + "".join(f"{name}. NS ns1.large.lab.\n" for name in PUBLIC))
    anchor = saved(folder, sign(root, "ecdsa"), "root.key")
    questions = [("t1000.sub.large.lab.", "TXT"), ("x.old.large.lab.", "TXT")]
    for name, zone in zones.items():
        # Knot keeps every alias for 5 s, so questions about aliases come first.
        questions += [(f"t1000.{name}.", kind) for kind in ("CNAME", "NS", "DS")]
        questions += [(f"{label}.{name}.", "TXT") for label in ("a.b.wild", "empty", "no.such", "alias", "link1")]
        questions += [(f"t1000.{name}.", "A"), (f"dangling.{name}.", "A")]
        questions += [(str(owner), r.rdtype) for owner, r in zone.iterate_rdatasets() if r.rdtype not in (RRSIG, NSEC3)]
    cast = [resolver for resolver in CAST.values() if not resolver.upstreams]
    cast.append(RealResolver("unbound", "127.0.2.7", settings=f'trust-anchor-file: "{anchor}"'))
    # Without its cookies, BIND has to follow challenges too.
    cast.append(dataclasses.replace(CAST["BIND"], address="127.0.2.8", settings="send-cookie no;"))
    files = {name: saved(folder, zone_text(zone), name) for name, zone in zones.items()}

    def outcomes():
        def of(resolver):
            with resolver.start(folder):
                return {
                    (resolver.address, *q): final(ask(resolver.address, *q, flags=dns.flags.RD | dns.flags.AD))
                    for q in questions
                }

        with ThreadPoolExecutor(len(cast)) as pool:
            return {key: value for part in pool.map(of, cast) for key, value in part.items()}

    def backend(program, address):
        return RealServer(program, [address], files).start(folder)

    @functools.cache
    def unguarded(program):
        with backend(program, GUARD):
            return outcomes()

    with SimulatedNetwork() as network:
        network.serve(Endpoint(ROOT), Authority([root]).answer)
        network.serve(Endpoint(CHILD), Authority([zone_from_text("sub.large.lab", large_zone(CHILD))]).answer)
        yield list(zones), backend, unguarded, outcomes


def final(response):
    rcode, records = outcome(response)
    kept = {(CHALLENGE.sub("", name), r) for name, r in records if not (r.rdtype == CNAME and CHALLENGE.match(str(r)))}
    return rcode, kept, bool(response.flags & dns.flags.AD)


@pytest.mark.parametrize(
    ("program", "mode", "seen"),
    [
        ("nsd", "", "nullified"),
        pytest.param("nsd", "--pools explicit --probabilistic basic --max-chain 7", "pooled", marks=pytest.mark.soak),
        pytest.param(
            "knotd", "--pools implicit --probabilistic aggressive --count both", "lucky", marks=pytest.mark.soak
        ),
        ("named", "--remember 1 --max-replays 2 --time-limit 0.1 --threshold 0.5", "remembered"),
    ],
)
def test_the_same_records_and_codes(world, tmp_path, program, mode, seen):
    zones, backend, unguarded, outcomes = world
    expected = unguarded(program)
    with backend(program, BACKEND), guard(tmp_path, zones, *mode.split()):
        found, counts = outcomes(), metrics(tmp_path / "guard.log")["queries"]
    assert {key: (found[key], value) for key, value in expected.items() if found[key] != value} == {}
    assert all(counts[outcome] for outcome in (seen, "challenged", "repeated", "cookie", "tcp", "truncated"))
    assert expected["127.0.2.7", "t1000.signed.lab.", 16][2], "Unbound did not validate"
    assert sum(bool(records) for _, records, _ in expected.values()) > 0.75 * len(expected)
