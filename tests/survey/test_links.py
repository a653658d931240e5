"""A scan over links that are awkward: a /31, two cards on one subnet, a shaper, and routers that say no."""

import subprocess

import pytest

from dnsurvey.lab.machine.programs import installed, own_server, wait_until
from support.commands import run_json, sql
from support.far_side import FAR, FAR_ADDRESS, NEAR, TARGETS, far_side

pytestmark = pytest.mark.slow


def near(*commands):
    for program, *words in map(str.split, commands):
        subprocess.run([installed(program), *words], check=True)


@pytest.fixture
def far(tmp_path):
    with far_side(tmp_path) as side:
        yield side


def scan(db, targets, *more):
    return run_json(
        "scan", targets, "--zone", "probe.example", "--allow-reserved", "--cooldown", 0.3, "--db", db, *more
    )


def count_frames_addressed_to_it(far, card):
    chain = f"type filter hook ingress device {card} priority 0; meta pkttype host udp dport 53 counter drop;"
    far.run(f"echo 'table netdev sink {{ chain in {{ {chain} }}; }}' | nft -f -")


def test_the_gateway_of_a_31_is_no_broadcast_address(far, db):
    far.run(f"ip address flush dev {FAR}; ip address add 192.168.77.1/31 dev {FAR}")
    near(f"ip address flush dev {NEAR}", f"ip address add 192.168.77.0/31 dev {NEAR}")
    near(f"ip route replace {TARGETS} via 192.168.77.1")
    count_frames_addressed_to_it(far, FAR)
    scan(db, "10.0.0.0/28", "--interface", NEAR)
    assert far.swallowed() == 16


def test_the_gateway_is_asked_for_on_the_named_card(far, db):
    near(f"ip link add near1 up type veth peer name far1 netns {far.pid}")
    try:
        far.run(f"ip address add {FAR_ADDRESS}/24 dev far1; ip link set far1 up")
        near(
            "ip address add 192.168.77.3/24 dev near1 metric 9",
            f"ip route add {TARGETS} via {FAR_ADDRESS} dev near1 metric 9",
        )
        count_frames_addressed_to_it(far, "far1")
        scan(db, "10.0.0.0/28", "--interface", "near1")
        assert far.swallowed() == 16
    finally:
        near("ip link del near1")


def test_behind_a_full_shaper_every_probe_leaves_once(far, db, tmp_path):
    log = tmp_path / "far.db"
    near(f"tc qdisc add dev {NEAR} root tbf rate 800kbit burst 2kb limit 4kb")
    probes = f"SELECT count(*), count(DISTINCT target) FROM arrivals WHERE target >= {2**24}"
    with own_server(["serve", "probe.example", "--listen", "0.0.0.0", "--db", log], tmp_path / "log", far.launcher):
        summary = scan(db, "10.0.0.0/20", "--rate", 2000, "--subnet-rate", 0)
        assert wait_until(lambda: sql(log, probes)[0][1] == 4096, 10)
    assert sql(log, probes) == [(4096, 4096)] and summary["counters"]["sent"] == 4096
    assert summary["counters"]["queue_drops"] > 0 and summary["replies"]["empty"] == 4096


def test_icmp_errors_are_counted_by_kind(far, db):
    kinds = {"0.0/28": "admin-prohibited", "0.16/29": "host-unreachable", "0.24/30": "net-unreachable"}
    rules = "".join(f"ip daddr 10.0.{prefix} reject with icmp type {kind};" for prefix, kind in kinds.items())
    far.run(f"echo 'table ip no {{ chain in {{ type filter hook input priority 0; {rules} }}; }}' | nft -f -")
    far.run("echo 0 > /proc/sys/net/ipv4/icmp_ratemask")
    counters = scan(db, "10.0.0.0/26")["counters"]
    assert {name: count for name, count in counters.items() if name.startswith(("icmp", "sen"))} == {
        "sent": 64,
        "send_failures": 0,
        "icmp_prohibited": 16,
        "icmp_host_unreachable": 8,
        "icmp_network_unreachable": 4,
        "icmp_port_unreachable": 36,
    }


def test_a_prohibited_route_is_counted_and_stalls_nothing(far, db):
    far.swallow_probes()
    near("ip route add prohibit 10.0.1.0/24")
    try:
        summary = scan(db, "10.0.0.0/22", "--subnet-rate", 0)
    finally:
        near("ip route del prohibit 10.0.1.0/24")
    assert (summary["counters"]["sent"], summary["counters"]["send_failures_EACCES"]) == (768, 256)
    assert not summary["pauses"] and sql(db, "SELECT count(*) FROM exclusions") == [(1,)]
    assert run_json("pools", "--db", db)["targets"]["unreachable"] == 256
    sql(db, "UPDATE scans SET position = 0")  # as after a crash; by now the route is open
    scan(db, "10.0.0.0/22", "--resume", "--rate", 0)
    assert run_json("pools", "--db", db)["targets"]["unreachable"] == 0
