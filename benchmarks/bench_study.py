"""What a study waits for: comparing two surveys, and copying their logs."""

import json
from pathlib import Path

from harness import CORES, Figures, compare, timed, verify
from made_up_surveys import RESOLVERS, write_survey

from dnsurvey.lab.machine.programs import DNSURVEY

EACH = RESOLVERS // 10


def run(folder: Path) -> None:
    db = folder / "two.db"
    for week in range(2):
        write_survey(db, EACH, week)
    timed([*DNSURVEY, "pools", "--db", db], *CORES[:2])

    def change() -> Figures:
        usage = timed([*DNSURVEY, "compare", "week-0", "week-1", "--db", db, "--json"], *CORES[:2])
        found, churn = json.loads(usage.output), EACH // 10
        verify([found[key] for key in ("stayed", "appeared", "gone")] == [EACH - churn, churn, churn], str(found))
        return usage.figures

    def into(name: str, *words: object) -> Figures:
        (folder / name).unlink(missing_ok=True)
        return timed([*DNSURVEY, *words, folder / name], *CORES[:2]).figures

    contenders = {
        "compare": change,
        "export arrivals": lambda: into("arrivals.parquet", "export", "arrivals", "--db", db, "-o"),
        "merge": lambda: into("merged.db", "merge", db, "--db"),
    }
    compare(f"Two surveys of {EACH:,} open resolvers each", contenders)
