"""In a flood of new names the guard asks a real backend once for each, and still decides as it would without one."""

import itertools
import socket

import dns.message
import pytest

from dnsurvey.lab.real.servers import RealServer
from dnsurvey.lab.simulated.root_and_tlds import soa
from dnsurvey.protocol.wire import Message
from support.commands import saved
from support.guard import BACKEND, GUARD, InMemory
from support.large_zone import large_zone

pytestmark = pytest.mark.slow

TEXT = f'TXT "{"x" * 200}"'
# Each has the wildcard's own record, or one of its size, so that only what lies below tells it apart.
NEIGHBOURS = f"""
*.w {TEXT}
plain.w {TEXT}
dname.w {TEXT}
dname.w DNAME w
small.w TXT "x"
alias.w CNAME plain.w
cut.w NS ns1
child.w NS ns1
deep.empty.w {TEXT}
other.w TXT "x"
*.other.w TXT "{"x" * 199}"
""" + "".join(f"n{n}.real {TEXT}\n" for n in range(100))
CHILD = f"$TTL 300\n{soa('ns1.large.lab.')}@ NS ns1.large.lab.\n@ {TEXT}\n* {TEXT}\n"


class OnRealBackend(InMemory):
    questions = 0

    def step(self, pending):
        self.questions += 1
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.settimeout(20)
            sock.sendto(pending.question(7), (BACKEND, 53))
            response = Message(sock.recv(4096))
        assert pending.is_answered_by(response)
        return self.gate.release(pending, response, self.now)

    def cost(self, names, kind="TXT"):
        before = self.questions
        assert all(self.ask(f"{name}.large.lab.", "127.0.0.9", kind).challenge for name in names)
        return self.questions - before


@pytest.fixture(scope="module", params=["nsd", "named", "knotd"])
def program(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("backend")
    zones = {
        "large.lab": saved(folder, large_zone(GUARD) + NEIGHBOURS, "parent"),
        "child.w.large.lab": saved(folder, CHILD, "child"),
    }
    with RealServer(request.param, [BACKEND], zones).start(folder):
        yield request.param


def flooded(kind="TXT", **options):
    guard = OnRealBackend(**options)
    assert guard.cost((f"first{n}.w" for n in range(16)), kind) == 32
    return guard


def test_a_new_name_costs_one_question(program):
    # Knot names no zone beside an answer, so only its denials are known to be the same zone's.
    assert flooded().cost(f"n{n}.w" for n in range(50)) == (100 if program == "knotd" else 50)
    guard = flooded("MX")
    assert guard.cost((f"n{n}.w" for n in range(50)), "MX") == 50
    guard.now += 5
    assert guard.cost(["later.w"], "MX") == 2
    assert OnRealBackend().cost(f"n{n}.real" for n in range(100)) <= 201


@pytest.mark.parametrize("kind", ["TXT", "MX"])
def test_every_reply_is_what_it_would_be_without_the_flood(program, kind):
    labels = ["new", "NeW", "plain", "dname", "small", "alias", "cut", "child", "empty", "other", "never", "x" * 63]
    queries = [{}, {"pad": 468}]
    for label, query in itertools.product(labels, queries):
        options = {"never_alias": ["never.w.large.lab"]}
        wire = dns.message.make_query(
            f"{label}.w.large.lab.", kind, **{"use_edns": 0, "payload": 4096, **query}
        ).to_wire()
        replies = [guard.exchange(wire, "127.0.0.9") for guard in (flooded(kind, **options), OnRealBackend(**options))]
        assert replies[0] == replies[1], (label, query)
