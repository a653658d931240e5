"""DPAR enforcement."""

import contextlib
import dataclasses
import select
import socket
import tracemalloc

import dns.edns
import dns.message
import dns.rcode
import pytest

from dnsurvey.defense.advertisements import Advertisement
from dnsurvey.defense.enforcer import Enforcer, Proof, Ruling
from dnsurvey.defense.options import DparOptions
from dnsurvey.lab.machine.namespace import add_address
from dnsurvey.lab.machine.programs import wait_until
from dnsurvey.lab.real.resolvers import CAST
from dnsurvey.lab.real.servers import RealServer
from dnsurvey.lab.simulated.root_and_tlds import serve_hierarchy
from dnsurvey.protocol.addresses import pack
from dnsurvey.protocol.dpar import ABSENT, DparRecord, Policy
from support.commands import saved
from support.guard import BACKEND, GUARD, guard, metrics
from support.hierarchy import ask
from support.large_zone import large_zone
from support.reverse import REVERSE_SERVER, serving, zone_file

SOURCES = {"udp": "127.20.1.1", "cookie": "127.20.2.1", "tcp": "127.20.3.1", "none": "127.20.4.1"}
MALFORMED, FAILING = "127.20.5.1", "127.21.0.1"


def cookie_query(cookie):
    return dns.message.make_query("small.large.lab", "A", options=[dns.edns.GenericOption(10, cookie)])


@pytest.fixture
def reply(tmp_path):
    def dropped():
        return metrics(tmp_path / "guard.log")["queries"].get("dropped_by_dpar", 0)

    def exchange(query, source, tcp=False):
        """The guard's reply, or None if it counts the query as dropped and sends nothing."""
        before = dropped()
        with socket.socket(type=socket.SOCK_STREAM if tcp else socket.SOCK_DGRAM) as sock:
            sock.bind((source, 0))
            sock.connect((GUARD, 53))
            sock.sendall(query.to_wire(prepend_length=tcp))
            assert wait_until(lambda: select.select([sock], [], [], 0.02)[0] or dropped() > before, 20)
            wire = sock.recv(4096) if select.select([sock], [], [], 0.05)[0] else b""
        return dns.message.from_wire(wire[2 * tcp :]) if wire else None

    return exchange


@pytest.fixture
def enforcing(tmp_path, reply):
    seen = [(SOURCES[kind], kind) for kind in ("udp", "cookie", "tcp")] + [(MALFORMED, "cookie")]
    reverse = zone_file(tmp_path, seen, "127.20.0.0/16")
    lines = reverse.read_text().splitlines()
    reverse.write_text(
        "".join((line.replace("cookie", "biscuit") if line[:2] == "5." else line) + "\n" for line in lines)
    )
    zones = {"large.lab": saved(tmp_path, large_zone(GUARD), "large")}

    @contextlib.contextmanager
    def start(*options):
        with guard(tmp_path, zones, "--dpar", "--dpar-resolver", REVERSE_SERVER, "--dpar-after", 2, *options):
            plain, lookups = dns.message.make_query("small.large.lab", "A"), []
            # Each is answered while its look-up is under way.
            for source in (FAILING, SOURCES["udp"], MALFORMED, SOURCES["cookie"], SOURCES["tcp"]):
                for _ in range(2):
                    assert reply(plain, source)
                lookups.append(source)
                assert wait_until(lambda: sum(counts()["dpar_lookups"].values()) == len(lookups), 30)
            for _ in range(2):
                assert reply(plain, SOURCES["udp"])
            assert wait_until(lambda: counts()["dpar_lookups"] == {"failed": 1, "found": 4, "malformed": 1}, 30)
            yield counts

    def counts():
        return metrics(tmp_path / "guard.log")

    with serving(reverse), RealServer("nsd", [BACKEND], zones).start(tmp_path):
        yield start


def passes(reply, source):
    """Without a cookie, with a server cookie, and over TCP."""
    plain, offer = (
        dns.message.make_query("small.large.lab", "A"),
        reply(cookie_query(b"12345678"), source, tcp=True),
    )
    cookie = offer.options[0].to_wire() if offer else bytes(24)
    return [
        bool(response and response.answer)
        for response in (reply(plain, source), reply(cookie_query(cookie), source), offer)
    ]


@pytest.mark.slow
def test_each_policy_drops_exactly_what_it_should(enforcing, reply, network, tmp_path):
    with enforcing("--dpar-bootstrap", 0.25) as counts:
        assert {policy: passes(reply, source) for policy, source in SOURCES.items()} == {
            "udp": [True, True, True],
            "cookie": [False, True, True],
            "tcp": [False, False, True],
            "none": [False, False, False],
        }
        assert passes(reply, MALFORMED) == passes(reply, FAILING) == [True] * 3
        assert counts()["dpar_dropped"] == {"cookie": 1, "tcp": 2, "none": 3}
        replies = [reply(cookie_query(bytes([host]) * 8), f"127.20.2.{host}") for host in range(2, 32)]
        assert [r and r.rcode() for r in replies] == [dns.rcode.BADCOOKIE] * 30

        serve_hierarchy(network, {"large.lab": GUARD})
        add_address(SOURCES["cookie"])
        with dataclasses.replace(CAST["BIND"], egress=[SOURCES["cookie"]]).start(tmp_path):
            before = counts()
            assert ask(CAST["BIND"].address, "t100.large.lab", "TXT").answer
            assert all(ask(CAST["BIND"].address, f"t{size}.large.lab", "TXT").answer for size in (200, 400, 1000))
        assert counts()["dpar_dropped"] == before["dpar_dropped"]
        assert counts()["queries"]["cookie"] >= before["queries"]["cookie"] + 3


@pytest.mark.slow
def test_log_only_drops_nothing(enforcing, reply, tmp_path):
    with enforcing("--dpar-log-only") as counts:
        assert all(passes(reply, source) == [True] * 3 for source in SOURCES.values())
        assert counts()["dpar_would_drop"] == {"cookie": 1, "tcp": 2, "none": 3}
    assert "would drop a query from 127.20.2.1: its policy is cookie" in (tmp_path / "guard.log").read_text()


def test_a_record_is_kept_for_its_ttl_or_the_least():
    asked, address = [], pack("2001:db8::1")
    enforcer = Enforcer(DparOptions(after=3, min_ttl=100), asked.append)
    assert [(enforcer.rule_on(address, Proof.NOTHING, 0), len(asked))[1] for _ in range(5)] == [0, 0, 1, 1, 1]
    for ttl, lasts in ((1, 100), (500, 500)):
        enforcer.learn(asked[0], Advertisement(DparRecord(Policy.NONE), "found", ttl), 0)
        assert [enforcer.rule_on(address, Proof.TCP, now) for now in (lasts - 1, lasts)] == [Ruling.DROP, Ruling.PASS]


@pytest.mark.parametrize(
    ("share", "flood", "replies"), [(0.1, 2100, 300), (0.25, 2100, 600), (0, 10, 0), (0.1, 50_000, 1100)]
)
def test_only_a_flood_of_cookie_requests_is_rationed(share, flood, replies):
    def bootstrapped(count, now, cookie=lambda n: n.to_bytes(8)):
        rulings = [enforcer.rule_on(pack("127.20.2.1"), Proof.CLIENT_COOKIE, now, cookie(n)) for n in range(count)]
        return rulings.count(Ruling.BOOTSTRAP)

    enforcer = Enforcer(DparOptions(bootstrap=share), print)
    enforcer.learn(pack("127.20.2.1")[:2], Advertisement(DparRecord(Policy.COOKIE), "found", 9000), 1)
    assert bootstrapped(flood, 10) == replies
    assert [bootstrapped(20, now) for now in range(20, 30)] == [20 * bool(share)] * 10
    assert bootstrapped(410, 100, lambda _: b"repeated") == (10 + 400 * share) * bool(share)
    assert bootstrapped(50, 100) == 50 * bool(share)


@pytest.mark.slow
def test_endless_subnets_leave_memory_bounded_and_a_policy_in_force():
    def look_up(prefix):
        enforcer.learn(prefix, Advertisement(ABSENT, "absent"), 0)

    enforcer, victim = Enforcer(DparOptions(after=1, capacity=2000), look_up), socket.inet_aton("127.20.4.1")
    enforcer.learn(victim[:2], Advertisement(DparRecord(Policy.NONE), "found"), 0)
    for number in range(100_000):
        if number == 80_000:
            tracemalloc.start()
        enforcer.rule_on(b"\x20" + number.to_bytes(4) + bytes(11), Proof.NOTHING, 1)
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert grown < 2_000_000 and max(enforcer.sizes().values()) == 2000
    assert enforcer.rule_on(victim, Proof.NOTHING, 1) is Ruling.DROP
