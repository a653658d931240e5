"""The DPAR analyses at the paper's size: two years, each of 15 million clients in 2.9 million active /24s."""

import json
from pathlib import Path

import numpy as np
from harness import CORES, Figures, compare, headline, sized, timed, verify

from dnsurvey.db.store import Database
from dnsurvey.ingest.counting import CaptureFile, GroupCounts, ReadFile
from dnsurvey.ingest.ledger import Ledger
from dnsurvey.inputs.captures.reader import Capture
from dnsurvey.inputs.captures.sinks import COUNTS
from dnsurvey.lab.dpar.captures import START
from dnsurvey.lab.dpar.traffic import NEXT_YEAR
from dnsurvey.lab.machine.programs import DNSURVEY

CLIENTS = sized(15_000_000, 15_000)
SUBNETS, BASES = CLIENTS * 29 // 150, 38_000


def write_year(db: Path, start: int) -> None:
    draw = np.random.default_rng(start)
    bases = np.random.default_rng(1).choice(2**16, BASES, replace=False)
    chosen = draw.choice(BASES * 256, SUBNETS, replace=False)
    subnets = bases[chosen // 256] << 8 | chosen % 256
    turn = np.arange(CLIENTS)
    counts = np.zeros(CLIENTS, COUNTS)
    counts["day"], counts["family"] = start // 86_400, 4
    counts["high"] = np.sort(subnets[turn % SUBNETS] << 8 | turn // SUBNETS + 1)
    counts["udp"], counts["cookie"] = draw.integers(1, 500, CLIENTS), draw.random(CLIENTS) < 0.1
    counts["first_minute"], counts["last_minute"] = np.sort(draw.integers(0, 1440, (2, CLIENTS)), axis=0)
    capture = Capture(str(start), str(start), 0, {}, {}, False, start, start + 86_399)
    with Database(db, create=True) as database:
        ledger = Ledger(database, 53)
        read = ReadFile(CaptureFile(Path("made-up"), "a-root", None), capture, False, {})
        ledger.add(GroupCounts([read], [], counts))
        ledger.commit(closed=True)


def run(folder: Path) -> None:
    for start in (START, NEXT_YEAR):
        write_year(db := folder / "ditl.db", start)

    def command(*words: str) -> Figures:
        usage = timed([*DNSURVEY, "dpar", *words, "--db", db, "--json"], *CORES[:2])
        found = json.loads(usage.output)["ipv4"]
        verify(found.get("new", found)["clients"] == CLIENTS, usage.output)
        return usage.figures

    result = compare(
        f"Two years of {CLIENTS:,} clients each, in {db.stat().st_size / CLIENTS / 2:.0f} bytes for each",
        {
            "landscape, one year": lambda: command("landscape", "--since", "2021"),
            "compare": lambda: command("compare", "2020", "2021"),
            "try": lambda: command("try", "--learn", "2020", "--on", "2021"),
        },
    )
    for name, figures in result.items():
        headline(f"{name}, seconds", figures["seconds"])
        headline(f"{name}, MB", figures["MB"])
