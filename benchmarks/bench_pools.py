"""`pools` on a made-up survey of the paper's size, beside SQLite reading the same logs."""

import json
import sys
from pathlib import Path

from harness import CORES, EARLIER, Figures, cached, compare, headline, timed, verify
from made_up_surveys import RESOLVERS, forget_derived, in_first_format, write_survey

from dnsurvey.lab.machine.programs import DNSURVEY

SAME = ("open_resolvers", "rdns_addresses", "pools", "pooled_share", "kinds", "chain_cdf", "coverage")
SQLITE_ALONE = """
import sqlite3, sys
db = sqlite3.connect(sys.argv[1])
for log, columns in (("arrivals", "port tag step asked issued"), ("replies", "size")):
    counts = ", ".join(f"count({name})" for name in f"time source outcome target {columns}".split())
    db.execute(f"SELECT {counts} FROM {log}").fetchall()
"""


def run(folder: Path) -> None:
    write_survey(db := folder / "survey.db", RESOLVERS)
    results = set()

    def pools(command: list[str], path: Path) -> Figures:
        usage = timed([*command, "pools", "--db", cached(path), "--json"], *CORES[:2])
        found = json.loads(usage.output)
        results.add(json.dumps([found[key] for key in SAME]))
        verify(len(results) == 1 and found["open_resolvers"] == RESOLVERS, f"the results differ: {results}")
        return usage.figures

    def earlier() -> Figures:
        figures = pools([str(EARLIER)], copy := in_first_format(db, folder / "earlier.db"))
        copy.unlink()
        return figures

    def again(*words: object) -> Figures:
        return timed([*DNSURVEY, *words, "--db", db], *CORES[:2]).figures

    contenders = {
        "first time": lambda: forget_derived(db) or pools(DNSURVEY, db),
        "SQLite, counting those columns": lambda: timed([sys.executable, "-c", SQLITE_ALONE, cached(db)]).figures,
        "again": lambda: pools(DNSURVEY, db),
        "report, again": lambda: again("report", "-o", folder / "report.html"),
        "export resolvers, again": lambda: again("export", "resolvers", "-o", folder / "resolvers.parquet"),
        "lookup": lambda: again("lookup", "1.2.3.4"),
        **({"earlier build, first time": earlier} if EARLIER else {}),
    }
    first, floor, *others = compare(f"The pools of {RESOLVERS:,} open resolvers", contenders).values()
    headline("first time / SQLite alone, CPU", first["CPU s"] / floor["CPU s"])
    if EARLIER:
        headline("earlier build / first time, CPU", others[-1]["CPU s"] / first["CPU s"])
