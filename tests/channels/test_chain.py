"""`chain` holds for the answer itself, and a trust anchor is checked before it is used."""

import contextlib
import itertools
import random

import dns.dnssec
import dns.flags
import dns.rdatatype
import pytest

from dnsurvey import api
from dnsurvey.lab.channels.name_servers import NameServers
from dnsurvey.lab.layout import root_hints
from dnsurvey.lab.real.servers import RealServer
from dnsurvey.lab.simulated.authority import zone_from_text
from dnsurvey.lab.simulated.network import SimulatedNetwork
from dnsurvey.lab.simulated.root_and_tlds import delegation, serve_hierarchy, soa
from dnsurvey.lab.simulated.signing import sign
from support.commands import refusal, run, saved, sql
from support.hierarchy import ask, unbound

pytestmark = pytest.mark.slow

PROGRAMS = {"nsd": "127.0.6.1", "knotd": "127.0.6.2", "named": "127.0.6.3"}
CHILDREN = "127.0.6.4"
TYPES = ("A", "AAAA", "NS", "SOA", "DNSKEY", "DS", "NSEC", "CNAME", "MX")
RECORDS = (
    "@ A 192.0.2.1\nwww CNAME @\nmail AAAA 2001:db8::1\n@ MX 1 mail\n*.wild A 192.0.2.2\nout CNAME plain.example.\n"
    "to-bad CNAME a-wrong.example.\nvia CNAME to-bad.plain.example.\nto-wild CNAME x.wild.many-ds.example.\n"
    "loop CNAME loop\n"
)
BELOW = ("", "www.", "mail.", "x.wild.", "child.", "unsigned.", "out.")
ALIASES = ("to-bad.plain.example", "via.only-sha1.example", "to-wild.only-sha1.example")


def other_ds(zone, tag, digest):
    return f"{zone}. DS {tag} 13 {digest} {'00' * (20 if digest == 1 else 32)}\n"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder, draw = tmp_path_factory.mktemp("chain"), random.Random(1)
    files = {address: {} for address in (*PROGRAMS.values(), CHILDREN)}

    def publish(name, address, *signing, more=""):
        zone = zone_from_text(name, f"{soa('ns1')}@ NS ns1\nns1 A {address}\n{RECORDS}{more}")
        ds = sign(zone, *signing) if signing else ""
        files[address][name] = saved(folder, zone.to_text(relativize=False), name)
        return delegation(name, address), ds, zone

    names = [*ALIASES]
    records = "".join(
        publish("plain.example", CHILDREN)[:2] + publish("a-wrong.example", CHILDREN, "wrong", dns.rdatatype.A)[:2]
    )
    for kind in TYPES:
        # Programs differ in what they add to an answer, and that is mostly the NS set.
        hosts = itertools.cycle(draw.sample(list(PROGRAMS), 3))
        for manner, _ in itertools.product(("expired", "missing", "wrong"), range(3 if kind == "NS" else 1)):
            name = f"{kind.lower()}-{manner}-{(program := next(hosts))}.example"
            child = "".join(publish(f"child.{name}", CHILDREN, "ecdsa")[:2]) + publish(f"unsigned.{name}", CHILDREN)[0]
            records += "".join(publish(name, PROGRAMS[program], manner, dns.rdatatype.from_text(kind), more=child)[:2])
            names += [label + name for label in BELOW]
    for name in ("many-ds.example", "only-sha1.example", "weak-sha1.example"):
        servers, ds, zone = publish(name, CHILDREN, "ecdsa")
        key = zone.find_rdataset(zone.origin, "DNSKEY")[0]
        sha1 = f"{name}. DS {dns.dnssec.make_ds(zone.origin, key, 'SHA1', policy=dns.dnssec.allow_all_policy)}\n"
        many = "".join(other_ds(name, tag, 2) for tag in range(12)) + ds
        records += (
            servers + {"many": many, "only": sha1, "weak": sha1 + other_ds(name, dns.dnssec.key_id(key), 2)}[name[:4]]
        )
        names.append(name)
    with SimulatedNetwork() as network, contextlib.ExitStack() as stack:
        anchor = saved(folder, serve_hierarchy(network, {}, records=records), "root.key")
        for program, address in [*PROGRAMS.items(), ("nsd", CHILDREN)]:
            stack.enter_context(RealServer(program, [address], files[address]).start(folder))
        yield NameServers([], saved(folder, root_hints(), "root.hints"), anchor), names


def measuring(servers, names, db, anchor=None):
    files = ["--root-hints", servers.root_hints, "--trust-anchor", anchor or servers.trust_anchor]
    return [
        "channels",
        "measure",
        saved(db.parent, "\n".join(names)),
        *files,
        "--allow-reserved",
        "--rate",
        0,
        "--db",
        db,
    ]


def test_chain_agrees_with_unbound_whichever_signature_is_bad(lab, db):
    servers, names = lab
    run(*measuring(servers, names, db))
    rows = {row["domain"]: row for row in api.table("domains", db).to_dicts()}
    with unbound(servers, "127.0.2.1", validating=True):
        responses = {name: ask("127.0.2.1", name, want_dnssec=True) for name in names}
    theirs = {
        n: "bogus" if r.rcode() else "secure" if r.flags & dns.flags.AD else "insecure" for n, r in responses.items()
    }
    # Unbound still takes a SHA-1 digest beside a SHA-256 one that fails, unless it is hardened.
    theirs["weak-sha1.example"] = "bogus"
    assert {name: (rows[name]["chain"], theirs[name]) for name in names if rows[name]["chain"] != theirs[name]} == {}
    assert theirs["many-ds.example"] == theirs["only-sha1.example"] == "secure" and len(set(theirs.values())) == 3
    (stale,) = (row for name, row in rows.items() if name.startswith("a-expired"))
    assert [stale[key] for key in ("dnssec", "chain_reason", "pick")] == [True, "the answer: expired signature", "tcp"]


def test_aliases_through_a_resolver_and_in_a_loop(lab, db):
    servers, loop = lab[0], "loop.only-sha1.example"
    run(*measuring(servers, [loop], db))
    assert sql(db, "SELECT chain, chain_reason FROM domains") == [(None, "the aliases loop or are too many")]
    with unbound(servers, "127.0.2.1", validating=False):
        run(*measuring(servers, ALIASES, db), "--resolver", "127.0.2.1")
    assert api.table("domains", db)["chain"].to_list() == ["bogus", "bogus", "secure"]


def test_an_anchor_that_the_root_does_not_sign_with_stops_the_round_and_cguard(lab, db, tmp_path):
    servers, names = lab
    old = saved(tmp_path, other_ds("", 20326, 2), "old.key")
    assert "(key tag 20326) does not validate the root" in refusal(*measuring(servers, names, db, old))
    assert sql(db, "SELECT * FROM rounds") == []
    files = ["--root-hints", servers.root_hints, "--trust-anchor", old]
    assert "does not validate the root" in refusal("cguard", "--listen", "127.0.2.9", "--allow-reserved", *files)


@pytest.mark.parametrize("option", ["--blocklist", "--trust-anchor", "--root-hints"])
def test_a_dry_run_reads_every_file(tmp_path, option):
    listed, bad = saved(tmp_path, "a.example"), saved(tmp_path, "192.0.2.999 nonsense\n", "bad.txt")
    assert "bad.txt" in refusal("channels", "measure", listed, "--dry-run", option, bad)
