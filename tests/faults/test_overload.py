"""Clients that hold on, and clients that send too much."""

import contextlib
import socket
import sqlite3
import sys
from pathlib import Path

import dns.message
import dns.query
import pytest

from dnsurvey.lab.layout import ROOT, root_hints
from dnsurvey.lab.machine.programs import own_server, wait_until
from dnsurvey.protocol.addresses import Endpoint
from dnsurvey.transport.sockets import allow_many_sockets, udp_socket
from support.commands import counters, run, saved, sql
from support.guard import BACKEND, metrics

pytestmark = pytest.mark.slow

SERVER = "127.0.1.53"


def start(name, folder):
    arguments = {
        "serve": ["probe.example", "--db", folder / "db"],
        "guard": ["probe.example", "--backend", BACKEND, "--timeout", 30],
        "cguard": ["--root-hints", saved(folder, root_hints()), "--allow-reserved", "--timeout", 5],
    }
    return own_server([name, *arguments[name], "--listen", SERVER], folder / "log")


def peak_megabytes(process):
    return int(Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def unread_bytes():
    """What waits in the server's UDP sockets."""
    local = f"{int.from_bytes(socket.inet_aton(SERVER), sys.byteorder):08X}:0035"
    rows = [line.split() for line in Path("/proc/net/udp").read_text().splitlines()]
    return sum(int(row[4].partition(":")[2], 16) for row in rows if row[1] == local)


def flood(count):
    """In bursts, each once the last is read, so that a slow server gets as much of it as a quick one."""
    head, tail = bytes.fromhex("000001000001000000000000"), b"\5probe\7example\0\0\1\0\1"
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for number in range(count):
            sock.sendto(b"%b\x08%08d%b" % (head, number, tail), (SERVER, 53))
            if (number + 1) % 5000 == 0:
                assert wait_until(lambda: not unread_bytes(), 30)


@pytest.mark.parametrize("name", ["serve", "guard", "cguard"])
def test_idle_and_slow_connections_starve_nobody(name, tmp_path):
    allow_many_sockets()
    query = dns.message.make_query("version.bind", "TXT", "CH")
    with start(name, tmp_path), contextlib.ExitStack() as stack:
        early = stack.enter_context(socket.create_connection((SERVER, 53), 5, ("127.2.0.1", 0)))
        early.setblocking(False)
        for number in range(1500):
            sock = stack.enter_context(socket.create_connection((SERVER, 53), 5, ("127.3.0.1", 0)))
            sock.send(b"\xff\xff\0" * (number % 2))
        assert dns.query.tcp(query, SERVER, 5, sock=early) and dns.query.tcp(query, SERVER, 5, source="127.3.0.1")
        assert dns.query.udp(query, SERVER, 5)
        if name == "serve":  # the others share the code, and need not wait for it
            sock.settimeout(15)
            with contextlib.suppress(ConnectionResetError):
                assert sock.recv(1) == b""
    assert "tcp_evicted" in (tmp_path / "log").read_text()


def test_a_flood_that_cannot_be_stored_is_counted_in_bounded_memory(tmp_path):
    db = tmp_path / "db"
    with start("serve", tmp_path) as server:
        before = peak_megabytes(server)
        with contextlib.closing(sqlite3.connect(db)) as holder:
            holder.execute("BEGIN IMMEDIATE")
            flood(600_000)
        assert wait_until(lambda: counters(db, "serve")[0].get("rows_dropped"), 20)
        assert peak_megabytes(server) - before < 250
    lost = counters(db, "serve")[0]
    assert sql(db, "SELECT count(*) FROM arrivals")[0][0] + lost["rows_dropped"] + lost["kernel_drops"] == 600_000
    assert f"{lost['rows_dropped']:,}" in run("pools", "--db", db).stdout


@pytest.mark.parametrize(("name", "outcome"), [("guard", "backend_failed"), ("cguard", "overloaded")])
def test_a_flood_before_a_silent_server_is_shed_in_bounded_memory(name, outcome, tmp_path):
    with udp_socket(Endpoint(BACKEND)), udp_socket(Endpoint(ROOT)), start(name, tmp_path) as server:
        before = peak_megabytes(server)
        flood(200_000)
        assert wait_until(lambda: metrics(tmp_path / "log")["queries"].get(outcome, 0) > 10_000, 20)
        assert peak_megabytes(server) - before < 100
