"""Sending over a veth pair, beside ZMap, masscan and a bare sendmmsg loop."""

import json
import math
import os
import sqlite3
import subprocess
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from harness import (
    CORES,
    EARLIER,
    LOAD,
    REPEATS,
    SUBJECT,
    Figures,
    compare,
    compiled,
    headline,
    pinned,
    sized,
    timed,
    verify,
)

from dnsurvey.lab.machine.programs import DNSURVEY, own_server
from dnsurvey.scanner.engine.io.outlet import query_template
from support.far_side import FAR_MAC, NEAR, FarSide, far_side

BITS = sized(21, 16)
RANGE, COUNT = f"10.0.0.0/{32 - BITS}", 2**BITS
REPLIES, REPLY_RATE = sized(250_000, 2000), sized(50_000, 5000)


def arrival_rate(far: FarSide, command: Sequence[object], least: int = COUNT) -> Figures:
    """As the far side sees it, from 5% to 95% of the probes, so that no program's start-up counts."""
    far.swallow_probes()
    base, marks = far.frames(), []
    os.sched_setaffinity(0, [LOAD])
    with subprocess.Popen(pinned(command), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        deadline = time.monotonic() + 120
        while process.poll() is None and time.monotonic() < deadline:
            if 0.05 * COUNT < (seen := far.frames() - base) < 0.95 * COUNT:
                marks.append((time.monotonic(), seen))
            elif seen >= COUNT:  # masscan may never exit
                deadline = min(deadline, time.monotonic() + 1)
            time.sleep(0.005)
        process.kill()
    os.sched_setaffinity(0, CORES)
    verify(least <= far.swallowed() <= COUNT, f"{command[0]}: {far.swallowed()} of {COUNT} probes arrived")
    return {"probes/s": (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0]) if marks[1:] else math.nan}


def scan(folder: Path, *options: object, command: Sequence[str] = DNSURVEY) -> list[object]:
    (db := folder / "scan.db").unlink(missing_ok=True)
    return [*command, "scan", RANGE, "--zone", "probe.example", "--allow-reserved", "--db", db, *options]


def replies(folder: Path, far: FarSide, *options: object) -> Figures:
    """The probe server, over there, answers from every target's address."""
    far.run("nft flush ruleset")
    serve = ["serve", "probe.example", "--listen", "0.0.0.0", "--db", folder / "far.db"]
    with own_server(serve, folder / "far.log", [*far.launcher, *pinned([], LOAD)]):
        arguments = scan(folder, "--rate", REPLY_RATE, "--max-targets", REPLIES, "--cooldown", 1, "--json", *options)
        summary = json.loads(timed(arguments).output)
    with closing(sqlite3.connect(folder / "scan.db")) as connection:
        (seconds,) = connection.execute("SELECT max(time) - min(time) FROM replies").fetchone()
    verify(summary["counters"]["sent"] == REPLIES, summary)
    size = (folder / "scan.db").stat().st_size
    return {
        "replies/s": REPLIES / seconds,
        "lost": REPLIES - summary["replies"]["empty"],
        "bytes/reply": size / REPLIES,
    }


def run(folder: Path) -> None:
    payload, bare, probe = (
        query_template("probe.example", edns=True),
        compiled("bare_sendmmsg", folder),
        folder / "probe",
    )
    probe.write_bytes(payload)
    unlimited = ["--rate", 0, "--subnet-rate", 0, "--cooldown", 0]
    zmap = ["zmap", "-M", "udp", "-p", 53, f"--probe-args=file:{probe}", "-i", NEAR, "-G", FAR_MAC, "-b", "/dev/null"]
    zmap += ["-r", 0, "-c", 1, "-T", 1, f"--cores={SUBJECT}", "-q", "-o", "/dev/null", RANGE]
    masscan = ["masscan", RANGE, "-pU:53", "--rate", 10**8, "-e", NEAR, "--router-mac", FAR_MAC, "--wait", 0]

    def earlier() -> Figures:
        return arrival_rate(far, scan(folder, *unlimited, "--interface", NEAR, command=[str(EARLIER)]))

    with far_side(folder) as far:
        result = compare(
            f"Sending {COUNT:,} probes of {len(payload)} bytes",
            {
                "scan --interface": lambda: arrival_rate(far, scan(folder, *unlimited, "--interface", NEAR)),
                **({"earlier build, --interface": earlier} if EARLIER else {}),
                "ZMap": lambda: arrival_rate(far, zmap, COUNT - 1000),
                "masscan": lambda: arrival_rate(far, masscan),
                "scan": lambda: arrival_rate(far, scan(folder, *unlimited)),
                "bare sendmmsg": lambda: arrival_rate(far, [bare, COUNT, len(payload)]),
            },
            3 * REPEATS,  # single runs differ by a quarter
        )
        rates = {name: figures["probes/s"] for name, figures in result.items()}
        headline("scan --interface / ZMap", rates["scan --interface"] / rates["ZMap"])
        headline("scan --interface / masscan", rates["scan --interface"] / rates["masscan"])
        headline("scan / bare sendmmsg", rates["scan"] / rates["bare sendmmsg"])
        lost: list[float] = []

        def tallied(*options: object) -> Figures:
            lost.append((figures := replies(folder, far, *options))["lost"])
            return figures

        contenders = {"scan": tallied, "scan --interface": lambda: tallied("--interface", NEAR)}
        result = compare(f"{REPLIES:,} targets that all reply", contenders)
        headline("replies lost, in all runs together", sum(lost))
        headline("rate / rate asked for", min(r["replies/s"] for r in result.values()) / REPLY_RATE)
