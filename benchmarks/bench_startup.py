"""`dnsurvey --help`, beside an empty Python program."""

import sys
from pathlib import Path

from harness import compare, headline, timed

from dnsurvey.lab.machine.programs import DNSURVEY


def run(_: Path) -> None:
    result = compare(
        "Starting",
        {
            "dnsurvey --help": lambda: {"seconds": timed([*DNSURVEY, "--help"]).seconds},
            "python": lambda: {"seconds": timed([sys.executable, "-c", ""]).seconds},
        },
    )
    headline("seconds", result["dnsurvey --help"]["seconds"])
