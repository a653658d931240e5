"""`serve`, storing every arrival, beside BIND with its query log and NSD with no log."""

import sqlite3
from contextlib import closing
from pathlib import Path

from harness import Figures, compare, dnsperf, pinned, target, verify

from dnsurvey.lab.hierarchy import soa
from dnsurvey.lab.programs import own_server
from dnsurvey.lab.real_servers import RealServer
from dnsurvey.protocol.probe import ProbeKey

ADDRESS = "127.0.0.1"


def run(folder: Path) -> None:
    key, queries, zone = ProbeKey(bytes(16)), folder / "queries", folder / "zone"
    queries.write_text("".join(f"{key.label(number)}.probe.example A\n" for number in range(2_000_000)))
    zone.write_text(f"$TTL 60\n{soa('ns1')}@ NS ns1\nns1 A {ADDRESS}\n* A 198.19.0.1\n")

    def ours() -> Figures:
        db = folder / "serve.db"
        db.unlink(missing_ok=True)
        arguments = ["serve", "probe.example", "--listen", ADDRESS, "--db", db]
        with own_server(arguments, folder / "serve.log", pinned([])) as server:
            figures = dnsperf(ADDRESS, queries, server.pid)
        with closing(sqlite3.connect(db)) as connection:
            (stored,) = connection.execute("SELECT count(issued) FROM arrivals").fetchone()
        verify(stored == figures["answered"], f"{stored} stored of {figures['answered']}")
        return {**figures, "bytes/arrival": db.stat().st_size / stored}

    def peer(program: str, settings: str) -> Figures:
        with RealServer(program, [ADDRESS], {"probe.example": zone}, settings, pinned([])).start(folder) as server:
            figures = dnsperf(ADDRESS, queries, server.pid)
        if program == "named":
            log = folder / f"named-{ADDRESS}/queries.log"
            verify(log.read_bytes().count(b"\n") >= figures["answered"], "BIND did not log every query")
            log.unlink()
        return figures

    result = compare(
        "Answering unique probe names under dnsperf",
        {
            "serve": ours,
            "BIND, query log": lambda: peer("named", "querylog yes;"),
            "NSD": lambda: peer("nsd", ""),
        },
    )
    rate = result["serve"]["queries/s"]
    target("serve / BIND", rate / result["BIND, query log"]["queries/s"], least=2)
    target("serve / NSD", rate / result["NSD"]["queries/s"], least=0.85)
