"""`dpar landscape` at the paper's size: 2.9 million active /24s and 15 million clients."""

import json
from pathlib import Path

import numpy as np
from harness import Figures, compare, target, timed, verify

from dnsurvey.db.store import Database
from dnsurvey.ingest.counting import Counted, File, ReadFile
from dnsurvey.ingest.ledger import Ledger
from dnsurvey.inputs.captures.reader import Capture
from dnsurvey.inputs.captures.sinks import COUNTS
from dnsurvey.lab.machine.programs import DNSURVEY

SUBNETS, CLIENTS = 2_900_000, 15_000_000


def run(folder: Path) -> None:
    draw = np.random.default_rng(1)
    bases = draw.choice(2**16, 38_000, replace=False)
    chosen = draw.choice(38_000 * 256, SUBNETS, replace=False)
    subnets = bases[chosen // 256] << 8 | chosen % 256
    turn = np.arange(CLIENTS)
    counts = np.zeros(CLIENTS, COUNTS)
    counts["family"], counts["high"] = 4, np.sort(subnets[turn % SUBNETS] << 8 | turn // SUBNETS + 1)
    counts["udp"], counts["cookie"] = draw.integers(1, 500, CLIENTS), draw.random(CLIENTS) < 0.1
    with Database(folder / "ditl.db", create=True) as database:
        ledger = Ledger(database, 53)
        read = ReadFile(File(Path("made-up"), "a-root", None), Capture("", "", 0, {}, {}, False), False)
        ledger.add(Counted([read], [], counts))
        ledger.commit(closed=True)

    def landscape() -> Figures:
        usage = timed([*DNSURVEY, "dpar", "landscape", "--db", folder / "ditl.db", "--json"])
        found = json.loads(usage.output)["ipv4"]
        verify((found["active_subnets"], found["clients"]) == (SUBNETS, CLIENTS), usage.output)
        return {
            "seconds": usage.seconds,
            "MB": usage.megabytes,
            "bytes/client": (folder / "ditl.db").stat().st_size / CLIENTS,
        }

    result = compare(f"A landscape of {CLIENTS:,} clients", {"dpar landscape": landscape})["dpar landscape"]
    target("seconds", result["seconds"], most=60)
    target("MB", result["MB"], most=2000)
