"""The guard as a process: its backend, its counters, its secret."""

import socket
import subprocess

import dns.edns
import dns.flags
import dns.message
import dns.query
import dns.rcode
import dns.tsigkeyring
import pytest

from dnsurvey.lab.machine.namespace import has_ipv6
from dnsurvey.lab.real.servers import RealServer
from support.commands import refusal, saved
from support.guard import BACKEND, GUARD, challenge_in, guard, metrics
from support.hierarchy import ask
from support.large_zone import large_zone

pytestmark = pytest.mark.slow

BIG = "t1000.large.lab"


@pytest.fixture
def zones(tmp_path):
    return {"large.lab": saved(tmp_path, large_zone(GUARD), "zone")}


def test_a_dead_backend_gives_servfail_and_service_returns(tmp_path, zones):
    query = dns.message.make_query("small.large.lab", "A")
    addresses = [GUARD, "::1"] if has_ipv6() else [GUARD]

    def codes():
        return {way(query, address, 5).rcode() for way in (dns.query.udp, dns.query.tcp) for address in addresses}

    with guard(tmp_path, zones, "--timeout", 0.2, listen=addresses):
        for _ in range(2):
            assert codes() == {dns.rcode.SERVFAIL}
            with RealServer("nsd", [BACKEND], zones).start(tmp_path):
                assert codes() == {dns.rcode.NOERROR}
        counts = metrics(tmp_path / "guard.log")
    each, size = 2 * len(addresses), len(query.to_wire())
    assert counts["queries"] == {"backend_failed": 2 * each, "small": each, "tcp": each}
    assert counts["bytes"]["udp_in"] == counts["bytes"]["tcp_in"] == 2 * each * size
    assert counts["bytes"]["udp_out"] == each * (2 * size + 16)
    assert "backend_failed" in (tmp_path / "guard.log").read_text()


def test_bind_and_the_guard_accept_each_others_cookies_and_no_transfer_gets_through(tmp_path, zones):
    secret = "00112233445566778899aabbccddeeff"
    settings = f'cookie-secret "{secret}"; allow-transfer {{ 127.0.0.1; }};'
    file = saved(tmp_path, f"{secret}\r\n", "secret")

    def dig(server, *words):
        return subprocess.run(["dig", f"@{server}", *words], capture_output=True, text=True).stdout

    def with_cookie(server, cookie):
        query = dns.message.make_query(BIG, "TXT", payload=1232, options=[dns.edns.GenericOption(10, cookie)])
        return dns.query.udp(query, server, 5)

    with RealServer("named", [BACKEND], zones, settings).start(tmp_path), guard(tmp_path, zones, "--secret-file", file):
        assert with_cookie(GUARD, with_cookie(BACKEND, b"12345678").options[0].to_wire()).answer
        assert "BADCOOKIE, retrying" in (text := dig(GUARD, BIG, "TXT")) and "xxxx" in text
        assert "XFR size" in dig(BACKEND, "large.lab", "AXFR") and "Transfer failed" in dig(GUARD, "large.lab", "AXFR")
        ours = with_cookie(GUARD, b"12345678").options[0].to_wire()
    with RealServer("named", [BACKEND], zones, f"{settings} require-server-cookie yes;").start(tmp_path):
        assert with_cookie(BACKEND, ours).answer and not with_cookie(BACKEND, ours[:-1] + bytes([ours[-1] ^ 1])).answer


def test_a_switch_of_address_and_a_signed_query_over_real_sockets(tmp_path, zones):
    key = "c2l4dGVlbiBieXRlIGtleQ=="
    settings = f'key:\nname: k\nalgorithm: hmac-sha256\nsecret: "{key}"'
    with RealServer("nsd", [BACKEND], zones, settings).start(tmp_path), guard(tmp_path, zones):
        name, grown = BIG, []
        for source in ("127.1.0.1", "127.2.0.1", "127.3.0.1", "127.2.0.1"):
            query = dns.message.make_query(name, "TXT", use_edns=0, payload=1232)
            response = dns.query.udp(query, GUARD, 5, source=source)
            grown.append(len(response.wire) - len(query.to_wire()))
            name = challenge_in(response)
        assert grown[:3] == [40, 34, 34] and grown[3] > 1000
        assert ask(GUARD, "ns1.large.lab").answer[0][0].address == GUARD
        signed = dns.message.make_query(BIG, "TXT", flags=0)
        signed.use_tsig(dns.tsigkeyring.from_text({"k": key}))
        assert dns.query.tcp(signed, GUARD, 5).had_tsig
        signed.flags |= dns.flags.RD
        with socket.create_connection((GUARD, 53), 5) as sock:
            sock.sendall(signed.to_wire(prepend_length=True))
            assert sock.recv(512)[5] == dns.rcode.REFUSED


def test_mistakes(tmp_path):
    start = ["guard", "large.lab", "--listen", GUARD, "--backend"]
    assert "the guard itself" in refusal(*start, GUARD)
    assert "16 bytes" in refusal(*start, BACKEND, "--secret-file", saved(tmp_path, "short"))
    assert "--dpar-resolver" in refusal(*start, BACKEND, "--dpar")
