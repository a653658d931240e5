"""Sending over a veth pair, beside ZMap, masscan and a bare sendmmsg loop."""

import os
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from harness import CORES, LOAD, Figures, compare, pinned, target, verify

from dnsurvey.lab.far_side import FarSide, far_side
from dnsurvey.lab.programs import DNSURVEY
from dnsurvey.scanner.outlet import query_template

RANGE, COUNT = "10.0.0.0/10", 2**22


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
            time.sleep(0.005)
        process.kill()
    os.sched_setaffinity(0, CORES)
    verify(least <= far.swallowed() <= COUNT, f"{command[0]}: {far.swallowed()} of {COUNT} probes arrived")
    return {"probes/s": (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])}


def run(folder: Path) -> None:
    payload, bare = query_template("probe.example", edns=True), folder / "bare"
    subprocess.run(["cc", "-O2", "-o", bare, Path(__file__).with_name("bare_sendmmsg.c")], check=True)
    ours = [
        *DNSURVEY,
        "scan",
        RANGE,
        "--zone",
        "probe.example",
        "--allow-reserved",
        "--db",
        folder / "scan.db",
    ]
    ours += ["--rate", 0, "--subnet-rate", 0, "--cooldown", 0]
    with far_side(folder) as far:
        result = compare(
            f"Sending {COUNT:,} probes of {len(payload)} bytes",
            {
                "scan": lambda: arrival_rate(far, ours),
                "bare sendmmsg": lambda: arrival_rate(far, [bare, COUNT, len(payload)]),
            },
        )
    rates = {name: figures["probes/s"] for name, figures in result.items()}
    target("scan / bare sendmmsg", rates["scan"] / rates["bare sendmmsg"], least=0.85)
