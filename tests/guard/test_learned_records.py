"""`dpar try` beside the real guard and the real `cguard`, which enforce the records that it learned."""

import contextlib
import random
import socket
import subprocess
from collections import Counter

import dns.edns
import dns.message
import dns.rcode
import pytest

from dnsurvey.api.dpar import try_landscape
from dnsurvey.ingest.run import ingest
from dnsurvey.lab.dpar.traffic import NEXT_YEAR, write_tree
from dnsurvey.lab.dpar.truth import true_bases, true_policies
from dnsurvey.lab.machine.programs import wait_until
from dnsurvey.lab.real.servers import RealServer
from dnsurvey.lab.simulated.root_and_tlds import soa
from dnsurvey.protocol.dpar import DparRecord, Policy, reverse_name
from support.commands import forked_server, saved
from support.guard import BACKEND, GUARD, guard, metrics

pytestmark = pytest.mark.slow

NAME, BASES = "small.lab", (bytes([127, 30]), bytes([127, 31]))


def population(seed, bases):
    draw = random.Random(seed)
    return {
        f"127.{draw.choice(bases)}.{draw.randrange(25)}.{draw.randint(1, 4)}": Counter(
            draw.choices(("udp", "cookie", "tcp"), (2, 3, 1), k=draw.randint(1, 3))
        )
        for _ in range(70)
    }


LEARNED, LATER = population(1, [30]), population(2, [30, 30, 30, 31])


def root_zone(policies):
    """With the learned records, and the one name that clients ask for."""
    lines = [f"$TTL 300\n{soa('a.root.')}@ NS a.root.\na.root. A {BACKEND}\n{NAME}. A 192.0.2.1"]
    for base in BASES:
        common, subnets = true_bases(policies).get(base, ("none", []))
        delegated = {index: policy for index, policy in enumerate(subnets) if policy != common}
        record = DparRecord(Policy[common.upper()], sum(1 << index for index in delegated) or None)
        lines.append(f'{reverse_name(base)} TXT "{record.to_text()}"')
        lines += [f'{reverse_name(base + bytes([n]))} TXT "v=dpar1 {policy}"' for n, policy in delegated.items()]
    return "\n".join([*lines, ""])


def enforcing(program, folder):
    options = ["--dpar", "--dpar-after", 1]
    if program == "guard":
        return guard(folder, ["."], *options, "--dpar-resolver", BACKEND)
    hints = saved(folder, f". 60 NS a.root.\na.root. 60 A {BACKEND}\n", "hints")
    return forked_server(
        ["cguard", "--listen", GUARD, "--root-hints", hints, "--allow-reserved", *options], folder / "guard.log"
    )


def sent(stack, source, transport, cookie=b"12345678"):
    is_tcp = transport == "tcp"
    sock = stack.enter_context(socket.socket(type=socket.SOCK_STREAM if is_tcp else socket.SOCK_DGRAM))
    sock.bind((source, 0))
    sock.connect((GUARD, 53))
    options = [dns.edns.GenericOption(10, cookie)] * (transport == "cookie")
    sock.sendall(dns.message.make_query(NAME, "A", options=options).to_wire(prepend_length=is_tcp))
    sock.setblocking(False)
    return sock


def received(sock):
    with contextlib.suppress(BlockingIOError, ConnectionError):
        if wire := sock.recv(4096):
            return dns.message.from_wire(wire[2 * (sock.type == socket.SOCK_STREAM) :])
    return None


@pytest.mark.parametrize(("program", "strategy"), [("guard", "dominant"), ("cguard", "least-secure")])
def test_try_counts_what_is_really_dropped(tmp_path, db, program, strategy):
    def counts(name):
        return metrics(tmp_path / "guard.log")[name]

    def replay(queries):
        """Each query's reply, or None. It returns once the server has accounted for them all."""
        before, replies = counts("queries").get("dropped_by_dpar", 0), [None] * len(queries)
        with contextlib.ExitStack() as stack:
            sockets = [sent(stack, *query) for query in queries]

            def is_settled():
                replies[:] = [reply or received(sock) for reply, sock in zip(replies, sockets, strict=True)]
                return replies.count(None) == counts("queries").get("dropped_by_dpar", 0) - before

            assert wait_until(is_settled, 30)
        return replies

    write_tree(tmp_path / "in/2020", LEARNED, 1)
    write_tree(tmp_path / "in/2021", LATER, 1, NEXT_YEAR)
    ingest([tmp_path / "in"], db)
    expected = try_landscape("2020", "2021", db, strategy=strategy).data["ipv4"]
    policies = true_policies(LEARNED, 4, strategy)
    records = len(BASES) + len(policies)
    backend = RealServer("nsd", [BACKEND], {".": saved(tmp_path, root_zone(policies), "root")})
    with backend.start(tmp_path), enforcing(program, tmp_path):
        warming = [(address, "udp") for address in (*LEARNED, "127.31.0.1")]
        assert wait_until(lambda: replay(warming) and counts("dpar_lookups").get("found") == records, 30)
        queries = [(address, transport) for address, own in LATER.items() for transport in own.elements()]
        replies = replay(queries)
        again = [
            (*query, reply.options[0].to_wire())
            for query, reply in zip(queries, replies, strict=True)
            if reply and reply.rcode() == dns.rcode.BADCOOKIE
        ]
        assert again and all(reply.answer and reply.options for reply in replay(again))
        dig = ["dig", "-b", again[0][0], f"@{GUARD}", "+tries=1", "+time=20"]
        only_cookie = subprocess.check_output([*dig, "+header-only", "+cookie"], text=True)
        assert "status: NOERROR" in only_cookie and "QUERY: 0" in only_cookie and "(good)" in only_cookie
        assert "192.0.2.1" in subprocess.check_output([*dig, "+cookie", NAME], text=True)
    dropped = [address for (address, _), reply in zip(queries, replies, strict=True) if reply is None]
    assert (len(dropped), len(set(dropped))) == (expected["queries_dropped"], expected["clients_hit"])
    assert all(cost["queries_dropped"] for cost in expected["by_policy"].values()) and len(dropped) < len(queries)
