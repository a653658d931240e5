"""`serve` and `doctor` on real sockets."""

import signal
import socket
import subprocess
import time

import dns.message
import dns.query
import pytest

from dnsurvey.lab.machine.programs import own_server, wait_until
from dnsurvey.lab.real.resolvers import CAST
from dnsurvey.lab.simulated.root_and_tlds import serve_hierarchy
from support.commands import counters, exported, refusal, run, sql

pytestmark = pytest.mark.slow


def serving(db, *listen):
    return own_server(["serve", "probe.example", "--listen", *listen, "--db", db], db.with_suffix(".log"))


def burst(count, address="127.0.0.1"):
    query = dns.message.make_query("x.probe.example", "A").to_wire()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for _ in range(count):
            sock.sendto(query, (address, 53))


def test_dig_gets_answers_on_every_transport_from_the_address_it_asked(db):
    with serving(db, "0.0.0.0", "[::]:53", "--ns-address", "127.0.1.53"):
        for address in ("127.0.0.1", "127.7.7.7", "::1"):
            for transport in ("+notcp", "+tcp"):
                dig = ["dig", f"@{address}", "probe.example", "NS", transport, "+tries=1"]
                output = subprocess.run(dig, capture_output=True, text=True, check=True).stdout
                assert "flags: qr aa" in output and "127.0.1.53" in output
    rows = exported("arrivals", db)
    assert [(row["tcp"], ":" in row["source"]) for row in rows][-3:] == [
        (True, False),
        (False, True),
        (True, True),
    ]
    assert {(row["qname"], row["qtype"], row["cookie"]) for row in rows} == {("probe.example", "NS", True)}


def test_pipelined_and_split_tcp_queries(db):
    wire = dns.message.make_query("probe.example", "SOA").to_wire(prepend_length=True)
    with serving(db, "127.0.0.1"), socket.create_connection(("127.0.0.1", 53)) as sock:
        sock.sendall(wire * 40 + wire[:5])
        time.sleep(0.05)
        sock.sendall(wire[5:])
        sock.shutdown(socket.SHUT_WR)
        assert all(dns.query.receive_tcp(sock)[0].answer for _ in range(41))


def test_sigterm_loses_nothing(db):
    with serving(db, "127.0.0.1") as server:
        server.send_signal(signal.SIGSTOP)
        burst(200)
        server.terminate()
        server.send_signal(signal.SIGCONT)
        assert server.wait() == 0
    assert sql(db, "SELECT count(*) FROM arrivals") == [(200,)]


def test_kernel_drops_are_counted_and_shown(db):
    with serving(db, "127.0.0.1") as server:
        server.send_signal(signal.SIGSTOP)
        burst(120_000)
        server.send_signal(signal.SIGCONT)
    drops = counters(db, "serve")[0]["kernel_drops"]
    assert drops > 0 and sql(db, "SELECT count(*) FROM arrivals") == [(120_000 - drops,)]
    assert f"{drops:,} incoming packets were dropped" in run("pools", "--db", db).stdout


def test_a_chain_survives_kill_and_restart(db):
    def ask(name):
        return dns.query.udp(dns.message.make_query(name, "A"), "127.0.0.1", 5).answer[0][0]

    with serving(db, "127.0.0.1") as server:
        challenge = ask("aaaaaaaaaaaaaaaa.probe.example").target
        assert wait_until(lambda: sql(db, "SELECT 1 FROM arrivals"), 30)
        server.kill()
    with serving(db, "127.0.0.1"):
        assert ask(challenge).address.startswith("198.19.")
    assert [row["outcome"] for row in exported("arrivals", db)] == ["challenged", "accepted"]


def test_a_taken_port_is_explained(db):
    with serving(db, "127.0.0.1"):
        assert "port is in use" in refusal("serve", "probe.example", "--listen", "127.0.0.1", "--db", db)


def test_doctor_says_what_to_fix(network, tmp_path, db):
    def doctor(zone, resolver="127.0.2.1", status=1):
        return run("doctor", zone, "--resolver", resolver, "--db", db, status=status).stdout

    serve_hierarchy(network, {"probe.example": "127.0.1.53", "other.example": "127.0.1.53"})
    with CAST["Unbound"].start(tmp_path), serving(db, "127.0.1.53"):
        healthy = doctor("probe.example", status=0)
        assert healthy.count("ok  ") == 5 and "ended at 127.0.2.1" in healthy
        assert "not delegated" in doctor("missing.example")
        assert "start `dnsurvey serve other.example`" in doctor("other.example")
        assert "no reply from 127.0.2.99" in doctor("probe.example", "127.0.2.99")
        assert "does not follow the chain" in doctor("probe.example", "127.0.1.53")


def test_an_unexpected_error_in_storing_is_counted_and_reported(db):
    with serving(db, "127.0.0.1") as server:
        sql(db, "CREATE TRIGGER broken BEFORE INSERT ON arrivals BEGIN SELECT RAISE(ABORT, 'no rows today'); END")
        for _ in range(30):
            dns.query.udp(dns.message.make_query("probe.example", "SOA"), "127.0.0.1", 10)
        server.terminate()
        assert server.wait(30) == 1
    assert "no rows today; 30 arrivals were not stored" in db.with_suffix(".log").read_text()
    assert counters(db, "serve")[0]["rows_dropped"] == 30 and "unexpected error" in run("pools", "--db", db).stdout
