"""`scan 0.0.0.0/0 --dry-run`: each allowed address exactly once. Nothing is sent."""

import shlex
from pathlib import Path

import numpy as np
from harness import CORES, Figures, compare, compiled, headline, sized, timed, verify

from dnsurvey.inputs.blocklist import read_blocklist
from dnsurvey.lab.machine.programs import DNSURVEY


def run(folder: Path) -> None:
    counter, peak, counts = compiled("count_once", folder), folder / "peak", folder / "counts"
    expected, blocked = np.full(2**24, 256, np.uint16), read_blocklist([], False).ipv4
    for low, high in zip(blocked.firsts.tolist(), blocked.lasts.tolist(), strict=True):
        verify(low % 256 == 0 and high % 256 == 255, "a built-in block is smaller than a /24")
        expected[low // 256 : high // 256 + 1] = 0

    first, length = sized(0, 1), sized(0, 14)
    expected[: first << 16] = expected[(first << 16) + 2 ** (24 - length) :] = 0

    def listing() -> Figures:
        scan = shlex.join([*DNSURVEY, "scan", f"{first}.0.0.0/{length}", "--zone", "probe.example", "--dry-run"])
        usage = timed(["sh", "-c", f"env time -f %M -o {peak} {scan} | {counter} {counts}"], *CORES)
        listed, repeats = map(int, usage.output.split())
        verify(not repeats and np.array_equal(np.fromfile(counts, np.uint16), expected), "not each address once")
        return {"addresses": listed, "seconds": usage.seconds, "MB": int(peak.read_text()) / 1024}

    (result,) = compare("Listing all of IPv4", {"scan --dry-run": listing}, repeats=1).values()
    headline("MB", result["MB"])
