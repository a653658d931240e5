"""A year of weekly surveys in one file, each with a hundredth of the paper's open resolvers."""

import json
from pathlib import Path

from harness import CORES, compare, sized, timed, verify
from made_up_surveys import RESOLVERS, write_survey

from dnsurvey.lab.machine.programs import DNSURVEY

WEEKS, EACH = sized(52, 2), RESOLVERS // 100


def run(folder: Path) -> None:
    db = folder / "year.db"
    for week in range(WEEKS):
        write_survey(db, EACH, week)
    first = timed([*DNSURVEY, "pools", "--db", db, "--json"], *CORES[:2])
    verify(
        [survey["open_resolvers"] for survey in json.loads(first.output)["surveys"]] == [EACH] * WEEKS, "wrong counts"
    )
    print(f"\nDeriving all at once: {first.seconds:.0f} s, {first.megabytes:,.0f} MB")
    print(f"The file takes {db.stat().st_size / 1e9:.1f} GB")
    commands = [
        ["pools", "--survey", "latest"],
        ["compare", "week-0", "latest"],
        ["trend"],
        ["status"],
        ["lookup", "1.2.3.4"],
    ]
    commands.append(["report", "-o", folder / "report.html"])
    turns = {own[0]: lambda own=own: timed([*DNSURVEY, *own, "--db", db], *CORES[:2]).figures for own in commands}
    compare(f"{WEEKS} surveys of {EACH:,} open resolvers", turns)
