"""Open resolvers that really ask the probe server, and faults in their path."""

import contextlib
import functools
import json
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Network

from dnsurvey.lab.machine.namespace import require_isolation
from dnsurvey.lab.machine.programs import answers, installed, wait_until
from dnsurvey.protocol.addresses import Endpoint

from .commands import exported, run
from .forked import forked
from .sink import PORT, Sink, scan_arguments

PATIENCE = 60


class Range:
    """Targets in 127.NUMBER.0.0/16, with a port and a probe server of their own, so that several can run at once."""

    def __init__(self, folder, number=16, bits=20, every=8, apart=False):
        self.folder = folder / str(number)
        self.folder.mkdir()
        self.number, self.prefix = number, f"127.{number}.0.0/{bits}"
        self.resolvers = {str(address) for address in list(IPv4Network(self.prefix))[1::every]} if every else set()
        self.db = self.folder / "scan.db"
        self.server_db = self.folder / "server.db" if apart else self.db
        self.whole_db = self.folder / "merged.db" if apart else self.db
        self.port = PORT + number
        self.sink = Sink(self._reply, self.port)
        self.ignores = self.fails = self.truncates = lambda target: False
        self._server, self._failed = Endpoint(f"127.0.1.{number}", 5353), set()
        self._serving, self._kill_at = contextlib.ExitStack(), None

    def __enter__(self):
        self.start_server()
        self.sink.__enter__()
        return self

    def __exit__(self, *_):
        self._serving.close()
        self.sink.__exit__()

    def start_server(self, *options):
        arguments = ["serve", "probe.example", "--listen", self._server, "--db", self.server_db, *options]
        self.server = self._serving.enter_context(forked(arguments, errors=self.folder / "serve.log"))
        assert wait_until(answers(self._server, "probe.example"), PATIENCE)

    def _reply(self, target, wire):
        if len(self.sink.targets) == self._kill_at:
            self.server.kill()
        if target not in self.resolvers or self.ignores(target):
            return []
        question = wire[12 : wire.index(0, 12) + 5]
        if self.truncates(target):
            return [(target, wire[:2] + bytes.fromhex("8380 0001 0000 0000 0000") + question)]
        with contextlib.suppress(OSError):
            if question not in self._failed and not self.fails(target):
                record = b"\xc0\x0c\0\1\0\1\0\0\0\0\0\4" + self._resolve(question, target)
                return [(target, wire[:2] + bytes.fromhex("8180 0001 0001 0000 0000") + question + record)]
        self._failed.add(question)  # for good, so that a repeat under the same name finds nothing
        return [(target, wire[:2] + bytes.fromhex("8182 0001 0000 0000 0000") + question)]

    def _resolve(self, question, source):
        """The final address. With one requester, a chain has one challenge. dnspython would not keep up."""
        header = bytes.fromhex("0000 0000 0001 0000 0000 0000")
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.settimeout(1)
            sock.bind((source, 0))
            sock.connect(self._server)
            sock.send(header + question)
            challenge = sock.recv(2000)[len(header + question) + 12 :]
            sock.send(header + challenge[: 1 + challenge[0]] + question[1 + question[0] :])
            return sock.recv(2000)[-4:]

    @contextlib.contextmanager
    def scanning(self, *options, settings=None):
        arguments = scan_arguments(self.db, self.prefix, "--port", self.port, "--json", *options)
        with forked(arguments, self.folder / "summary.json", self.folder / "scan.log", settings) as self.scan:
            yield self.scan

    def after(self, queries):
        assert wait_until(lambda: len(self.sink.targets) >= queries, PATIENCE), self.log()

    def log(self):
        path = self.folder / "scan.log"
        return path.read_text() if path.exists() else ""

    def until_paused(self):
        assert wait_until(lambda: "paused at" in self.log(), PATIENCE), self.log()

    def summary(self, status=0):
        """Once the scan has ended."""
        self.scan.join(PATIENCE)
        assert self.scan.exitcode == status and "Traceback" not in self.log(), self.log()
        return json.loads((self.folder / "summary.json").read_text())

    def found(self):
        """The open resolvers that have both an answer and a chain."""
        self.server.terminate()
        self.server.join(PATIENCE)
        if self.server_db != self.db:
            run("merge", self.db, self.server_db, "--db", self.whole_db)
        return {row["address"] for row in exported("resolvers", self.whole_db) if row["kind"] == "resolver"}

    @contextlib.contextmanager
    def server_killed(self, after=0):
        """At once, or once so many queries have come. The other faults take `after` in the same way."""
        self._kill_at = after
        if not after:
            self._serving.close()
        yield
        self._serving.close()
        self.start_server()

    def firewall_refusing(self, after=0):
        return self.dropping("output", f"numgen inc mod 1000000000 >= {after}")

    def uplink_down(self, after=0):
        return self.dropping("input", f"numgen inc mod 1000000000 >= {after}")

    @contextlib.contextmanager
    def dropping(self, hook, match=""):
        require_isolation()
        table, rule = f"table ip range{self.number}", f"ip daddr {self.prefix} udp dport {self.port} {match} drop"
        chain = f"chain faults {{ type filter hook {hook} priority 0; {rule}; }}"
        subprocess.run([installed("nft"), f"{table} {{ {chain}; }}"], check=True)
        try:
            yield
        finally:
            subprocess.run([installed("nft"), f"delete {table}"], check=True)


@contextlib.contextmanager
def side_by_side(folder, cases):
    """Runs the cases at once, since each mostly waits. Gives a function that waits for one, and fails if it did."""
    with ThreadPoolExecutor(len(cases)) as pool:
        running = {
            name: pool.submit(case, functools.partial(Range, folder, 16 + index))
            for index, (name, case) in enumerate(cases.items())
        }
        yield lambda name: running[name].result()
