"""`channels measure` against NSD, Knot, BIND and servers that misbehave."""

import dataclasses
import signal
import socket
import ssl
import subprocess
import threading
import time
from collections import Counter, defaultdict

import dns.flags
import dns.message
import dns.query
import pytest

from dnsurvey.lab.channels.demo import measure_rounds
from dnsurvey.lab.channels.domains import NOT_LIVE, SERVERS, list_text, make_list
from dnsurvey.lab.machine.programs import wait_until
from dnsurvey.scanner.channels.measure import MeasureOptions, measure
from dnsurvey.transport.client import Client
from support.commands import counters, exported, refusal, run, run_json, saved, sql, started
from support.hierarchy import SIGNED_BY_BIND, ask, slow_or_beyond_unbound, unbound, whole_hierarchy
from support.network import captured_queries, dropping
from support.sink import busiest_second

pytestmark = pytest.mark.slow

PROBED = ("tcp", "dnssec", "udq", "chain")


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with whole_hierarchy(tmp_path_factory.mktemp("hierarchy")) as name_servers:
        assert len(name_servers.real) == 3
        yield name_servers


@pytest.fixture
def listed(lab):
    return make_list(lab.domains)


def arguments(lab, db, names, *more):
    path = saved(db.parent, names if isinstance(names, str) else list_text(names))
    roots = ["--root-hints", lab.root_hints, "--trust-anchor", lab.trust_anchor, "--allow-reserved"]
    # One thread plays all the simulated servers. On a busy machine, a long queue for it would look like silence.
    pace = ["--rate", 0, "--concurrency", 20, "--timeout", 0.5, "--tries", 3]
    return ["channels", "measure", path, *roots, *pace, "--db", db, *more]


def verdicts(db, keys=PROBED):
    return {row["domain"]: {key: row[key] for key in keys} for row in exported("domains", db)}


def truth(listed, keys=PROBED):
    return {entry.name: {key: entry.truth()[key] for key in keys} for entry in listed}


def test_every_verdict_and_reason(lab, listed, db):
    run(*arguments(lab, db, listed))
    assert verdicts(db) == truth(listed)
    rows = {row["domain"].removesuffix(".example"): row for row in exported("domains", db)}
    expected = {
        "tcp_reason": {"on-drops-tcp": "timed out", "on-resets-tcp": "connection reset"},
        "dnssec_reason": {"expired": "expired signature", "wrong": "wrong signature", "on-no-edns": "unsigned"}
        | {"balanced": "drops DNSKEY queries", "keyless": "wrong signature", "half-signed": "no signature"},
        "udq_reason": {"no-address": "no A record", "on-rotating": "the answers differ"},
        "reason": {
            "unregistered": "no such domain",
            "loop-a": "the delegation loops",
            "on-upward": "every server is lame",
            "on-silent": "every server is dead",
        },
        "zone": {"www.rsa": "rsa.example", "deep.empty.on-knotd": "on-knotd.example"},
        "ns_differ": {"child-knows-more": True, "parent-knows-more": True, "rsa": False},
        "cookies": {"on-named": True, "on-knotd": False, "on-drops-cookies": False, "on-refuses-case": False},
        "keeps_case": {"on-nsd": True, "on-lower-case": False, "on-refuses-case": False, "on-drops-cookies": True},
        "authoritative": {"on-nsd": True, "on-no-aa": False, "mail.on-no-aa": False, "on-recursive": False},
        "edns": {"on-nsd": True, "on-no-edns": False, "on-formerr-with-opt": False, "on-garbles-edns": False},
        "answers_ns": {"on-nsd": True, "www.rsa": True, "on-denies-ns": False, "mail.on-fails-below": False},
        "answers_dnskey": {"on-nsd": True, "balanced": False},
        "aliased": {"on-nsd": False, "www.rsa": True, "away.on-refuses-tcp": True},
        "live_addresses": {"on-mapped": 1, "balanced": 4, "balanced-glued": 4, "child-lists-dead": 1},
    }
    assert {key: {name: rows[name][key] for name in cases} for key, cases in expected.items()} == expected
    # In one order, or rounds could not be compared.
    large = sorted(f"192.0.2.{host}" for host in range(1, 101))
    assert [row["answer"] for row in exported("servers", db) if row["domain"] == "large.example"] == [large]
    assert not sql(db, "SELECT * FROM servers WHERE address = '192.0.2.66' OR answer LIKE '%.66'")

    report, true = run_json("channels", "report", "--db", db), truth(listed).values()
    assert (report["domains"], report["measured"]) == (len(true), sum(row["tcp"] is not None for row in true))
    for key in ("tcp", "dnssec", "udq"):
        known = [row[key] for row in true if row[key] is not None]
        assert report["support"][key] == sum(known) / len(known)
        unknown, listed_in_all = len(true) - len(known), len(true)
        bounds = {
            "without_verdict": unknown,
            "low": sum(known) / listed_in_all,
            "high": (sum(known) + unknown) / listed_in_all,
        }
        assert report["bounds"][key] == bounds and unknown
    assert sum(band["measured"] + band["unmeasured"] for band in report["by_rank"]) == len(true)
    (provider,) = (group for group in report["by_provider"] if group["name"] == "no-aa-host.example")
    assert provider["traits"]["authoritative"]["share"] == 0 and counters(db, "channels")[0]["outages"] == 0
    assert report["support"]["lts"] == {"7": None, "14": None, "28": None}
    assert {name for name, row in rows.items() if row["none"]} == {"on-rotating-udp"}
    assert [rows[name]["pick"] for name in ("rsa", "no-ds", "on-drops-tcp")] == ["dnssec", "tcp", "udq"]
    assert "LTS needs a round from at least a day before" in run("channels", "report", "--db", db).stdout


def test_loss_changes_no_verdict(lab, listed, db):
    with dropping("numgen random mod 100 < 5"):
        run(*arguments(lab, db, listed, "--tries", 7, "--timeout", 0.25))
    assert verdicts(db) == truth(listed)


def test_no_fallback_hangs_on_one_packet(lab, listed, db, tmp_path, monkeypatch):
    """The first copy of each query is lost, and the server without EDNS sits behind a firewall that drops it."""
    send, copies = Client._udp_once, Counter()

    async def lossy(self, address, query):
        copies[key := (address, query.name, query.kind, query.flags, query.edns)] += 1
        if copies[key] == 1 or (address == SERVERS["no-edns"] and query.edns):
            raise TimeoutError
        return await send(self, address, query)

    monkeypatch.setattr(Client, "_udp_once", lossy)
    chosen = [entry for entry in listed if entry.name.endswith(("on-recursive.example", "on-no-edns.example"))]
    chosen += [dataclasses.replace(entry, name=f"mail.{entry.name}") for entry in chosen]
    files = {"root_hints": lab.root_hints, "trust_anchor": lab.trust_anchor}
    measure(MeasureOptions(saved(tmp_path, list_text(chosen)), rate=0, allow_reserved=True, **files), db)
    assert len(chosen) == 4 and verdicts(db) == truth(chosen)


def test_a_parents_servers_are_kept_while_other_domains_fill_the_cache(lab, db, tmp_path, monkeypatch):
    """As when a domain waits long for its provider, in a long list."""
    monkeypatch.setattr("dnsurvey.scanner.channels.measure._CACHE", 1)
    names = saved(tmp_path, "parent-knows-more.example\nrsa.example\non-nsd.example\non-knotd.example\n")
    measure(MeasureOptions(names, root_hints=lab.root_hints, rate=0, timeout=0.5, allow_reserved=True), db)
    assert sql(db, "SELECT ns_differ FROM domains ORDER BY rank") == [(1,), (0,), (0,), (0,)]


def test_chain_verdicts_agree_with_unbound_and_a_resolver_finds_the_same(lab, listed, db, tmp_path):
    names = [f"{child}{zone}" for zone in SIGNED_BY_BIND for child in ("", "signed.", "unsigned.")]
    live = [entry for entry in listed if entry.truth()["chain"]]
    names += [entry.name for entry in live]
    run(*arguments(lab, db, "\n".join(names)))
    with unbound(lab, "127.0.2.1", validating=True):
        for row in (row for row in exported("domains", db) if row["zone"] not in slow_or_beyond_unbound(lab)):
            response = ask("127.0.2.1", row["zone"], "DNSKEY", want_dnssec=True)
            theirs = "bogus" if response.rcode() else "secure" if response.flags & dns.flags.AD else "insecure"
            assert (row["domain"], row["chain"]) == (row["domain"], theirs)
        run(*arguments(lab, tmp_path / "other.db", "\n".join(names), "--resolver", "127.0.2.1", "--tries", 4))
    through, direct = verdicts(tmp_path / "other.db"), verdicts(db)
    # A resolver shows the zone's own NS set alone.
    assert [name for name in direct if through[name] != direct[name]] == ["parent-knows-more.example"]


def test_rounds_give_the_known_lts_shares_and_merge(lab, listed, db, tmp_path):
    quick = [
        entry
        for entry in listed
        if entry.domain and not {*NOT_LIVE, "only-a-1", "drops-tcp", "drops-cookies"} & set(entry.domain.servers)
    ]
    options = MeasureOptions(saved(tmp_path, list_text(quick)), root_hints=lab.root_hints, rate=0, allow_reserved=True)
    options = dataclasses.replace(options, timeout=0.3, concurrency=20)
    measure_rounds(options, db, lab)
    lab.day = 0
    keys = ("lts_7", "lts_14", "lts_28")
    assert verdicts(db, keys) == truth(quick, keys)
    report = run_json("channels", "report", "--db", db)
    stable, moved = ([row["lts_7"] for row in truth(quick, keys).values()].count(v) for v in (True, False))
    assert report["support"]["lts"] == {
        str(days): (stable - n) / (stable + moved) for n, days in ((0, 7), (2, 14), (2, 28))
    }
    assert run_json("channels", "report", "--db", db, "--round", 2)["support"]["lts"]["7"] is None
    for expected in ("4 rounds", "nothing new"):
        assert expected in run("merge", db, "--db", tmp_path / "merged.db").stdout
    assert run_json("channels", "report", "--db", tmp_path / "merged.db") == report

    late = tmp_path / "late.db"
    for day in (0, 8.5):
        measure(dataclasses.replace(options, top=3), late, lambda day=day: 86_400 * day)
    assert run_json("channels", "report", "--db", late)["pairs"]["7"] is None
    assert run_json("channels", "report", "--db", late, "--tolerance", 2)["pairs"]["7"]["days"] == 8.5


def test_rates_hold_and_blocked_glue_gets_nothing(lab, db, tmp_path):
    names = "".join(f"n{index}.wild.on-nsd.example\n" for index in range(40)) + "glued.example\nrsa.example\n"
    blocklist = saved(tmp_path, SERVERS["knotd"], "opt-out")
    with captured_queries(tmp_path) as seen:
        run(*arguments(lab, db, names, "--rate", 60, "--server-rate", 40, "--blocklist", blocklist))
    times = defaultdict(list)
    for moment, address in seen:
        times[address].append(moment)
    assert 25 < busiest_second(times[SERVERS["nsd"]]) <= 41 and busiest_second([t for t, _ in seen]) <= 63
    assert SERVERS["knotd"] not in times
    assert sql(db, "SELECT reason FROM domains WHERE name = 'glued.example'") == [("every server is blocked",)]
    assert verdicts(db)["rsa.example"]["dnssec"] is True


def test_a_private_root_needs_leave(lab, db):
    assert "--allow-reserved" in refusal(
        *(word for word in arguments(lab, db, "a.example") if word != "--allow-reserved")
    )


def test_an_outage_of_our_own_and_an_interruption_change_nothing(lab, listed, db):
    def stored():
        return sql(db, "SELECT count(*) FROM domains")[0][0]

    command = arguments(lab, db, listed, "--rate", 200, "--server-rate", 0, "--concurrency", 6, "--timeout", 0.3)
    run(*command, "--top", 1)
    with started(*command) as process:
        assert wait_until(lambda: stored() > 5, 30)
        with dropping("meta l4proto { tcp, udp }"):
            time.sleep(2)  # longer than all of a probe's tries
            assert wait_until(lambda: counters(db, "channels")[1]["outages"], 30)
        assert wait_until(lambda: stored() > 20, 30)
        process.send_signal(signal.SIGINT)
        assert process.wait(10) == 130
    assert counters(db, "channels")[1]["outages"] and stored() < len(listed)
    assert "Round 2 is unfinished" in run("channels", "report", "--db", db).stdout
    run(*command, "--resume")
    assert verdicts(db) == truth(listed)
    assert "nothing to resume" in refusal(*command, "--resume", "--top", 2)


def test_what_the_vantage_point_lacks_is_not_held_against_servers(lab, db):
    with dropping("meta nfproto . meta l4proto { ipv6 . udp, ipv4 . tcp, ipv6 . tcp }"):
        run(*arguments(lab, db, "on-ipv6.example\non-nsd.example\n", "--timeout", 0.2))
    rows = {row["domain"]: row for row in exported("domains", db)}
    assert rows["on-ipv6.example"]["reason"] == "every server is unreachable"
    assert [rows["on-nsd.example"][key] for key in ("tcp", "udq")] == [None, True]


def test_tls_is_tried_only_when_asked(lab, db, tmp_path):
    key = ["-newkey", "ed25519", "-nodes", "-keyout", "key", "-out", "certificate", "-subj", "/CN=lab"]
    subprocess.run(["openssl", "req", "-x509", *key], cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "certificate", tmp_path / "key")

    def relay_once(listener):
        with context.wrap_socket(listener.accept()[0], server_side=True) as sock:
            dns.query.send_tcp(sock, dns.query.udp(dns.query.receive_tcp(sock)[0], SERVERS["nsd"], 5))

    with socket.create_server((SERVERS["nsd"], 853)) as listener:
        threading.Thread(target=relay_once, args=[listener], daemon=True).start()
        for option, expected in (([], [None, None]), (["--tls"], [True, False])):
            run(*arguments(lab, db, "on-nsd.example\non-knotd.example\n", *option))
            assert [row["tls"] for row in exported("domains", db)] == expected
