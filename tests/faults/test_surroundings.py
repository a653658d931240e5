"""A full disk, a locked database, a missing permission, a clock step."""

import contextlib
import ctypes
import os
import sqlite3
import subprocess
import sys
import time

import dns.message
import dns.query
import pytest

from dnsurvey.lab.dpar.captures import write_capture
from dnsurvey.lab.machine.programs import DNSURVEY, own_server, running, wait_until
from dnsurvey.lab.real.servers import RealServer
from support.commands import counters, refusal, run, run_json, saved, sql
from support.guard import BACKEND, GUARD, challenge_in, metrics
from support.hierarchy import ask
from support.large_zone import large_zone
from support.sink import Sink, scan_arguments

pytestmark = pytest.mark.slow

SERVER = "127.0.1.53"
STEPPED = """
import pathlib, sys, time
real, offset = time.time, pathlib.Path(sys.argv.pop(1))
time.time = lambda: real() + 3600 * offset.stat().st_size
from dnsurvey.cli.main import main
main()
"""


@pytest.fixture
def disk(tmp_path):
    """A small file system, mounted for this thread and its children alone."""
    assert ctypes.CDLL(None).unshare(0x20000) == 0
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    (folder := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", folder], check=True)
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@contextlib.contextmanager
def full(disk, spare=0):
    with open(disk / "filler", "wb") as file:
        status = os.statvfs(disk)
        file.write(bytes(status.f_bavail * status.f_frsize - spare))
    yield
    (disk / "filler").unlink()


@contextlib.contextmanager
def locked(db):
    with contextlib.closing(sqlite3.connect(db)) as connection:
        connection.execute("BEGIN IMMEDIATE")
        yield


def serve(db, log):
    return own_server(["serve", "probe.example", "--listen", SERVER, "--db", db], log)


def unforked(*arguments, status):
    return run(*arguments, status=status, cwd=".").stderr


@pytest.mark.parametrize("cause", ["full", "locked"])
def test_the_server_answers_on_and_stores_all_afterwards(disk, tmp_path, cause):
    db, log = disk / "serve.db", tmp_path / "log"
    with serve(db, log):
        with full(disk) if cause == "full" else locked(db):
            assert all(ask(SERVER, "probe.example", "SOA").answer for _ in range(300))
            assert wait_until(lambda: cause in log.read_text(), 10)
            assert ask(SERVER, "probe.example", "SOA").answer
        assert wait_until(lambda: "storing again" in log.read_text(), 10)
    assert sql(db, "SELECT count(*) FROM arrivals") == [(301,)]


def test_what_a_full_disk_loses_at_the_end_is_counted(disk, tmp_path):
    with serve(disk / "serve.db", tmp_path / "log") as server, full(disk):
        assert all(ask(SERVER, "probe.example", "SOA").answer for _ in range(300))
        server.terminate()
        assert server.wait(20) == 1
    (stored,) = sql(disk / "serve.db", "SELECT count(*) FROM arrivals")[0]
    assert f"the disk is full; {300 - stored} arrivals were not stored" in (tmp_path / "log").read_text()


def test_a_scan_waits_for_its_database_and_loses_nothing(db, tmp_path):
    arguments = scan_arguments(db, "127.16.0.0/18", "--max-targets", 4000, "--rate", 2000, "--cooldown", 600)
    with (
        Sink(lambda target, wire: [(target, wire)]) as sink,
        running([*DNSURVEY, *arguments], tmp_path / "log") as scan,
    ):
        assert wait_until(lambda: len(sink.targets) > 200, 30)
        with locked(db):
            assert wait_until(lambda: "locked" in (tmp_path / "log").read_text(), 10)
            paused_at = time.time()
            time.sleep(0.5)
            resumed_at = time.time()
        assert wait_until(lambda: sql(db, "SELECT count(*) FROM replies") == [(4000,)], 30) and scan.poll() is None
    assert not any(paused_at < moment < resumed_at for moment in sink.times) and sink.times[-1] > resumed_at
    assert sql(db, "SELECT count(*) FROM replies") == [(4000,)]


def test_other_commands_say_that_the_disk_is_full_and_go_on_later(disk, tmp_path, db):
    write_capture(tmp_path / "a.pcap.gz", [(f"10.0.{n // 250}.{n % 250}", "udp") for n in range(30_000)])
    run("dpar", "ingest", tmp_path / "a.pcap.gz", "--db", db)
    for command in (["dpar", "ingest", tmp_path / "a.pcap.gz"], ["merge", db]):
        with full(disk, spare=300_000):
            assert "full" in unforked(*command, "--db", disk / f"{command[0]}.db", status=1)
        unforked(*command, "--db", disk / f"{command[0]}.db", status=0)
        assert sql(disk / f"{command[0]}.db", "SELECT sum(udp) FROM clients") == [(30_000,)]
    earlier = saved(disk, "an earlier export", "clients.csv")
    with full(disk):
        for command in (["export", "clients"], ["report"]):
            assert "clients.csv: No space left" in unforked(*command, "--db", db, "-o", earlier, status=1)
    assert earlier.read_text() == "an earlier export"


def test_missing_permissions(tmp_path, db):
    def denied(*arguments):
        words = ["setpriv", "--bounding-set=-all", *DNSURVEY, *map(str, arguments)]
        done = subprocess.run(words, capture_output=True, text=True, timeout=60)
        assert done.returncode == 2 and "Traceback" not in done.stderr
        return done.stderr

    run(*scan_arguments(db, "127.16.0.1", "--cooldown", 0))
    assert "CAP_NET_BIND_SERVICE" in denied("serve", "probe.example", "--listen", SERVER, "--db", db)
    assert "CAP_NET_RAW" in denied(*scan_arguments(db, "127.16.0.1", "--interface", "lo"))
    saved(tmp_path, "127.0.0.1").chmod(0)
    assert "list.txt' is not readable" in denied(
        *scan_arguments(db, "127.16.0.1", "--blocklist", tmp_path / "list.txt")
    )
    db.chmod(0o444)
    assert "no permission to write" in denied(*scan_arguments(db, "127.16.0.1"))
    db.chmod(0)
    assert "is not readable" in denied("pools", "--db", db)


@pytest.mark.parametrize("server", [["guard", "large.lab", "--backend", BACKEND], ["cguard", "--allow-reserved"]])
def test_a_port_in_use(tmp_path, db, server):
    hints = ["--root-hints", saved(tmp_path, "a.root. A 127.0.1.1")] * (server[0] == "cguard")
    with serve(db, tmp_path / "log"):
        assert f"{SERVER}:53: the port is in use" in refusal(*server, *hints, "--listen", SERVER)


def test_a_clock_step(tmp_path, db):
    def stepped(arguments, name, ready=b"listening on"):
        log = tmp_path / name
        return running([sys.executable, "-c", STEPPED, offset, *arguments], log, lambda: ready in log.read_bytes())

    def txt(name):
        return dns.query.udp(dns.message.make_query(name, "TXT", use_edns=0, payload=1232), GUARD, 5)

    offset, zones = saved(tmp_path, "x", "hours"), {"large.lab": saved(tmp_path, large_zone(GUARD), "zone")}
    with (
        Sink() as sink,
        RealServer("nsd", [BACKEND], zones).start(tmp_path),
        stepped(["serve", "probe.example", "--listen", SERVER, "--db", db], "serve.log"),
        stepped(["guard", "large.lab", "--backend", BACKEND, "--listen", GUARD], "guard.log"),
        stepped(
            scan_arguments(db, "127.16.0.0/18", "--max-targets", 2000, "--cooldown", 0), "scan.log", b"probes"
        ) as scan,
    ):
        for hours, message in (("", "by -3600 s"), ("xx", "by +7200 s")):
            challenge = challenge_in(txt("t1000.large.lab"))
            offset.write_text(hours)
            assert wait_until(
                lambda m=message: all(m in (tmp_path / f"{n}.log").read_text() for n in ("serve", "guard")), 10
            )
            assert len(txt(challenge_in(txt(challenge))).wire) > 1000 and ask(SERVER, "probe.example", "SOA").answer
        assert scan.wait(30) == 0
        counts = metrics(tmp_path / "guard.log")
    assert (counts["restarts"], counts["losses"]["clock_steps"]) == ({"expired_or_forged": 2}, 2)
    assert len(sink.targets) == 2000 and sink.times[-1] - sink.times[0] > 1.9 and counters(db, "scan")[0]["clock_steps"]
    assert run_json("pools", "--db", db)["servers"][0]["counters"]["clock_steps"] == 2
    assert "2 clock steps" in run("pools", "--db", db).stdout
