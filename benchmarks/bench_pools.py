"""`pools` on a made-up survey of the paper's size, beside the first release."""

import json
from pathlib import Path

from harness import CORES, Figures, cached, compare, first_release, target, timed, verify
from made_up_surveys import RESOLVERS, forget_derived, in_first_format, write_survey

from dnsurvey.lab.machine.programs import DNSURVEY

SAME = ("open_resolvers", "rdns_addresses", "pools", "pooled_share", "kinds", "chain_cdf", "coverage")


def run(folder: Path) -> None:
    write_survey(db := folder / "survey.db", RESOLVERS)
    measure(db, in_first_format(db, folder / "first.db"))


def measure(db: Path, first_db: Path) -> None:
    results = set()

    def pools(command: list[str], path: Path) -> Figures:
        usage = timed([*command, "pools", "--db", cached(path), "--json"], *CORES[:2])
        found = json.loads(usage.output)
        results.add(json.dumps([found[key] for key in SAME]))
        verify(len(results) == 1 and found["open_resolvers"] == RESOLVERS, f"the results differ: {results}")
        return usage.figures

    def first_time() -> Figures:
        forget_derived(db)
        return pools(DNSURVEY, db)

    contenders = {
        "first release": lambda: pools(first_release(), first_db),
        "first time": first_time,
        "again": lambda: pools(DNSURVEY, db),
        "report, again": lambda: (
            timed([*DNSURVEY, "report", "--db", db, "-o", db.with_suffix(".html")], *CORES[:2]).figures
        ),
        "export resolvers, again": lambda: (
            timed([*DNSURVEY, "export", "resolvers", "--db", db, "-o", db.with_suffix(".parquet")], *CORES[:2]).figures
        ),
    }
    release, first, *again = compare(f"Deriving the pools of {RESOLVERS:,} open resolvers", contenders).values()
    target("first time / first release, CPU", first["CPU s"] / release["CPU s"], most=1)
    target("first time, MB", first["MB"], most=2000)
    target("again, seconds", max(figures["seconds"] for figures in again), most=10)
