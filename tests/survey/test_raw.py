"""`scan --interface`, over a veth pair into a namespace that owns the targets."""

import signal
import subprocess

import pytest

from dnsurvey.lab.machine.programs import installed, own_server, wait_until
from dnsurvey.protocol.addresses import ipv4_text
from support.commands import exported, refusal, run, run_json, sql, started
from support.far_side import FAR_MAC, NEAR, NEAR_ADDRESS, far_side

pytestmark = pytest.mark.slow


@pytest.fixture
def arrived(tmp_path):
    """The far kernel drops any frame with a wrong checksum, so what its server logs was sound. Checks are left out."""
    log = tmp_path / "far.db"
    serve = ["serve", "probe.example", "--listen", "0.0.0.0", "--db", log]
    with far_side(tmp_path) as far, own_server(serve, tmp_path / "serve.log", far.launcher):
        yield lambda: sql(log, f"SELECT source, target, time FROM arrivals WHERE target >= {2**24} ORDER BY id")


def scan(db, *more):
    return ["scan", "10.0.0.0/12", "--zone", "probe.example", "--allow-reserved", "--seed", 1, "--db", db, *more]


def test_raw_frames_give_the_results_and_the_rate_of_the_udp_path(arrived, tmp_path):
    ways = [[], ["--interface", NEAR], ["--interface", NEAR, "--gateway-mac", FAR_MAC, "--no-edns"]]
    options, found = ["--max-targets", 3000, "--rate", 3000, "--cooldown", 0.5], []
    for index, way in enumerate(ways):
        summary = run_json(*scan(db := tmp_path / f"{index}.db", *options, *way))
        del summary["survey"]
        summary["counters"] = {name: n for name, n in summary["counters"].items() if "checks" not in name}
        found.append((summary, [(row["target"], row["source"]) for row in exported("replies", db)]))
    assert found[0] == found[1] == found[2] and found[0][0]["replies"]["empty"] == 3000
    udp, raw = arrived()[:3000], arrived()[3000:6000]
    assert [row[:2] for row in raw] == [row[:2] for row in udp] and raw[0][0] == NEAR_ADDRESS
    assert raw[-1][2] - raw[0][2] > 0.9


def test_resume_after_a_kill(arrived, db):
    arguments = scan(db, "--interface", NEAR, "--max-targets", 6000, "--rate", 2000, "--cooldown", 0.5)
    with started(*arguments) as process:
        assert wait_until(lambda: len(arrived()) > 3000, 30)
        process.send_signal(signal.SIGKILL)
    run(*arguments, "--resume")
    assert len({row[1] for row in arrived()}) == 6000 and len(arrived()) <= 8000


def test_a_refused_frame_is_sent_again_or_counted(arrived, db):
    arguments = scan(db, "--interface", NEAR, "--max-targets", 9000, "--rate", 20000, "--cooldown", 0.5)
    targets = run(*arguments, "--dry-run").stdout.split()
    rules = f"ip daddr {targets[4500]} drop; udp dport 53 numgen inc mod 97 0 drop"
    table = f"table netdev busy {{ chain out {{ type filter hook egress device {NEAR} priority 0; {rules}; }}; }}"
    subprocess.run([installed("nft"), table], check=True)
    try:
        counters = run_json(*arguments)["counters"]
    finally:
        subprocess.run([installed("nft"), "delete table netdev busy"], check=True)
    assert (counters["sent"], counters["send_failures_ENOBUFS"]) == (8999, 1)
    assert [ipv4_text(row[1]) for row in arrived()] == targets[:4500] + targets[4501:]


def test_mistakes(arrived, db):
    assert "No such device" in refusal(*scan(db, "--interface", "nothing0"))
    assert "not an Ethernet" in refusal(*scan(db, "--interface", "lo"))
    assert "write it as" in refusal(*scan(db, "--interface", NEAR, "--gateway-mac", "02:00"))
    for mac in ("ff:ff:ff:ff:ff:ff", "01:00:5e:00:00:01"):
        assert "broadcast or multicast" in refusal(*scan(db, "--interface", NEAR, "--gateway-mac", mac))
    assert not arrived() and not db.exists()
