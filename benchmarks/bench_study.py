"""`lookup` and `compare` on two made-up surveys of the paper's size."""

import json
from pathlib import Path

from harness import CORES, Figures, compare, target, timed, verify
from made_up_surveys import RESOLVERS, write_survey

from dnsurvey.lab.machine.programs import DNSURVEY


def run(folder: Path) -> None:
    db = folder / "two.db"
    for week in range(2):
        write_survey(db, RESOLVERS, week)
        timed([*DNSURVEY, "pools", "--db", db, "--survey", "latest"], *CORES[:2])  # as a study does each week
    measure(db)


def measure(db: Path) -> None:
    def lookup() -> Figures:
        usage = timed([*DNSURVEY, "lookup", "1.2.3.4", "--db", db, "--json"], *CORES[:2])
        verify([scan["probed"] for scan in json.loads(usage.output)["scans"]] == [True, True], usage.output)
        return {"seconds": usage.seconds, "MB": usage.megabytes}

    def change() -> Figures:
        usage = timed([*DNSURVEY, "compare", "week-0", "week-1", "--db", db, "--json"], *CORES[:2])
        found, churn = json.loads(usage.output), RESOLVERS // 10
        verify([found[key] for key in ("stayed", "appeared", "gone")] == [RESOLVERS - churn, churn, churn], str(found))
        return {"seconds": usage.seconds, "MB": usage.megabytes}

    found = compare(f"Two surveys of {RESOLVERS:,} open resolvers each", {"lookup": lookup, "compare": change})
    target("lookup, seconds", found["lookup"]["seconds"], most=2)
    target("compare, seconds", found["compare"]["seconds"], most=30)
    target("compare, MB", found["compare"]["MB"], most=2000)
