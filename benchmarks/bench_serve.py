"""`serve`, storing every arrival, beside BIND with its query log and NSD with no log."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from harness import EARLIER, REPEATS, Figures, compare, compiled, dnsperf, headline, pinned, sized, verify

from dnsurvey.lab.machine.programs import DNSURVEY, running
from dnsurvey.lab.real.servers import RealServer
from dnsurvey.lab.simulated.root_and_tlds import soa
from dnsurvey.protocol.probe import ProbeKey

ADDRESS = "127.0.0.1"


def run(folder: Path) -> None:
    key, queries, zone = ProbeKey(bytes(16)), folder / "queries", folder / "zone"
    queries.write_text("".join(f"{key.label(number)}.probe.example A\n" for number in range(sized(2_000_000, 5000))))
    zone.write_text(f"$TTL 60\n{soa('ns1')}@ NS ns1\nns1 A {ADDRESS}\n* A 198.19.0.1\n")

    def ours(command: list[str] = DNSURVEY) -> Figures:
        db, log = folder / "serve.db", folder / "serve.log"
        db.unlink(missing_ok=True)
        os.sync()  # or the disk, still busy with the last run's files, may stall this one
        arguments = ["serve", "probe.example", "--listen", ADDRESS, "--db", db]
        with running(pinned([*command, *arguments]), log, lambda: "listening" in log.read_text()) as server:
            figures = dnsperf(ADDRESS, queries, server.pid)
        with closing(sqlite3.connect(db)) as connection:
            (stored,) = connection.execute("SELECT count(issued) FROM arrivals").fetchone()
        verify(stored == figures["answered"], f"{stored} stored of {figures['answered']}: {log.read_text()[-2000:]}")
        return {**figures, "bytes/arrival": db.stat().st_size / stored}

    def peer(program: str, settings: str) -> Figures:
        real = RealServer(program, [ADDRESS], {"probe.example": zone}, settings, pinned([]))
        with real.start(folder) as server:
            figures = dnsperf(ADDRESS, queries, server.pid)
        if program == "named":
            log = folder / f"named-{ADDRESS}/queries.log"
            verify(log.read_bytes().count(b"\n") >= figures["answered"], "BIND did not log every query")
            log.unlink()
        return figures

    def echo() -> Figures:
        log = folder / "echo.log"
        with running(pinned([compiled("bare_echo", folder)]), log, log.read_text) as server:
            return dnsperf(ADDRESS, queries, server.pid)

    result = compare(
        "Answering unique probe names under dnsperf",
        {
            "serve": ours,
            **({"earlier build": lambda: ours([str(EARLIER)])} if EARLIER else {}),
            "BIND, query log": lambda: peer("named", "querylog yes;"),
            "NSD": lambda: peer("nsd", ""),
            "bare echo": echo,
        },
        3 * REPEATS,  # single runs differ by a fifth
    )
    rate = result["serve"]["queries/s"]
    headline("serve / NSD", rate / result["NSD"]["queries/s"])
