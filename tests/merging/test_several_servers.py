"""Two probe servers with their own databases and clocks, and an onlooker, with real resolvers."""

import contextlib
import sys
import time

import dns.message
import dns.query
import pytest

from dnsurvey import api
from dnsurvey.db.merge import merge
from dnsurvey.lab.machine.programs import answers, running, wait_until
from dnsurvey.lab.real.resolvers import RealResolver
from dnsurvey.lab.simulated.network import SimulatedNetwork
from dnsurvey.lab.simulated.root_and_tlds import serve_hierarchy
from dnsurvey.protocol.addresses import Endpoint, to_number
from dnsurvey.protocol.probe import ProbeKey
from support.commands import refusal, run, saved, sql
from support.forked import forked
from support.network import dropping
from support.real_survey import all_running, scanned
from support.survey import analysed, caution_kinds

pytestmark = pytest.mark.slow

SERVERS = {"ns1.probe.example": "127.0.1.53", "ns2.probe.example": "127.0.1.54"}
LONE = [f"127.0.2.{host}" for host in range(1, 5)]
BALANCER, GEAR, FORWARDERS = "127.0.2.20", "127.0.2.30", 40
DEEP = "a.b.c.d.probe6.example"
SKEWED = """
import sys, time
real, ahead = time.time, float(sys.argv.pop(1))
time.time = lambda: real() + ahead
from dnsurvey.cli.main import main
main()
"""


@pytest.fixture(scope="module", autouse=True)
def root():
    second = "probe.example. NS ns2.probe.example.\nns2.probe.example. A 127.0.1.54\n"
    with SimulatedNetwork() as network:
        serve_hierarchy(network, dict.fromkeys(("probe.example", DEEP), "127.0.1.53"), records=second)
        yield


@contextlib.contextmanager
def server(folder, number, *options, ahead=0):
    (name, address), db, log = (
        list(SERVERS.items())[number],
        folder / f"server{number}.db",
        saved(folder, "", f"{number}.log"),
    )
    words = ["serve", "probe.example", "--db", db, "--listen", address, "--ns-name", name, *options]
    with running([sys.executable, "-c", SKEWED, ahead, *words], log) if ahead else forked(words, errors=log) as process:
        assert wait_until(lambda: "listening" in log.read_text(), 60), log.read_text()
        yield db
        process.terminate()
        process.wait(30) if ahead else process.join(30)


def shared(folder):
    return ["--key", folder / "zone.key", "--peer", *(f"{name}={address}" for name, address in SERVERS.items())]


@pytest.mark.parametrize("ahead", [0, -400.2])
def test_forwarders_behind_dnsdist_and_an_onlooker_make_no_pool(tmp_path, db, ahead):
    more = "".join(f"interface: 127.0.10.{host}\n" for host in range(2, FORWARDERS + 1))
    cast = [RealResolver("unbound", address) for address in LONE]
    cast.append(RealResolver("unbound", GEAR, [f"127.0.66.{host}" for host in range(1, 9)]))
    lines = [f"setLocal('{BALANCER}:53')", "setSecurityPollSuffix('')", "setServerPolicy(roundrobin)"]
    lines += [f"newServer('{address}'):setUp()" for address in LONE]
    balancer = ["dnsdist", "--supervised", "--disable-syslog", "-C", saved(tmp_path, "\n".join(lines), "dnsdist.conf")]
    with (
        server(tmp_path, 0, *shared(tmp_path)) as first,
        server(tmp_path, 1, *shared(tmp_path), ahead=ahead) as second,
        all_running(tmp_path, cast),
        running(balancer, tmp_path / "dnsdist.log", answers(Endpoint(BALANCER), ".")),
        RealResolver("unbound", "127.0.10.1", settings=more, upstreams=[BALANCER]).start(tmp_path),
    ):
        assert "ok      shared key" in run("doctor", "probe.example", "--resolver", LONE[0], "--db", first).stdout
        scanned(db, "127.0.10.0/26", FORWARDERS)
        time.sleep(1.5)
        key = ProbeKey(sql(db, "SELECT key FROM scans")[0][0])
        for target in (to_number(f"127.0.10.{host}") for host in range(64)):  # closed ones too
            dns.query.udp(dns.message.make_query(f"{key.label(target)}.probe.example", "A"), GEAR, 10)
    assert (tmp_path / "zone.key").stat().st_mode & 0o777 == 0o600
    exported = []
    for number, sources in enumerate(([db, first, second], [second, first, db])):
        merge(sources, merged := tmp_path / f"merged{number}.db")
        found = analysed(merged)
        assert (found.open_resolvers, found.whole_chains, found.rdns_addresses) == (FORWARDERS, FORWARDERS, 4)
        assert (found.pools, found.onlookers["targets"], found.cautions) == (0, 64, []) and found.several_chains > 10
        assert sorted(run["clock_offset"] for run in found.servers) == pytest.approx([ahead, 0], abs=0.5)
        exported.append(api.table("chains", merged).rows())
    assert exported[0] == exported[1]


def test_doctor_and_pools_blame_the_servers_and_not_the_resolver(tmp_path, db):
    def doctor(zone="probe.example"):
        return run("doctor", zone, "--resolver", LONE[0], "--db", first, status=1).stdout

    assert "needs --key" in refusal(
        "serve", "probe.example", "--listen", "127.0.1.53", "--db", db, "--peer", "ns.example"
    )
    with server(tmp_path, 0) as first, RealResolver("unbound", LONE[0]).start(tmp_path):
        assert "FAILED  server 127.0.1.54" in doctor() and "warning zone depth" in doctor(DEEP)
        with server(tmp_path, 1, "--key", tmp_path / "zone.key") as second:
            with dropping("ip daddr 127.0.1.54 tcp dport 53"):
                said = doctor()
            assert "warning server 127.0.1.54: no TCP" in said and "127.0.1.53: no TCP" not in said
            assert "refuses the challenges of" in said and "skipped chain" in said and "does not list" in said
            scanned(db, LONE[0], 1)
            label = ProbeKey(sql(db, "SELECT key FROM scans")[0][0]).label(to_number(LONE[0]))
            challenge = dns.query.udp(dns.message.make_query(f"{label}.probe.example", "A"), "127.0.1.53", 10).answer
            dns.query.udp(dns.message.make_query(challenge[0][0].target, "A"), "127.0.1.54", 10)
    merge([first, second], db)
    assert "forged_challenges" in caution_kinds(db)
