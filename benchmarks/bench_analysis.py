"""The commands that a study waits for, on 500,000 open resolvers, beside the first release."""

import json
from collections.abc import Callable
from pathlib import Path

import polars as pl
from bench_pools import SAME
from harness import CORES, Figures, compare, first_release, target, timed, verify
from made_up_surveys import forget_derived, in_first_format, write_survey

from dnsurvey.lab.machine.programs import DNSURVEY

RESOLVERS, SURVEYS = 500_000, 12


def run(folder: Path) -> None:
    write_survey(db := folder / "one.db", RESOLVERS)
    versions = {"first release": (first_release(), in_first_format(db, folder / "first.db")), "ours": (DNSURVEY, db)}
    found = [
        json.loads(timed([*command, "pools", "--db", path, "--json"]).output) for command, path in versions.values()
    ]
    verify(all(found[0][key] == found[1][key] for key in SAME), "the pools differ")

    def beside(title: str, least: float, arguments: Callable[[Path, Path], list[object]]) -> list[Path]:
        """`arguments` takes the database and a file for the output. Returns each version's output."""
        outputs = [folder / f"{name}.parquet" for name in versions]

        def turn(command: list[str], path: Path, output: Path) -> Callable[[], Figures]:
            return lambda: (
                output.unlink(missing_ok=True) or timed([*command, *arguments(path, output)], *CORES[:2]).figures
            )

        turns = {name: turn(*versions[name], output) for name, output in zip(versions, outputs, strict=True)}
        theirs, ours = compare(title, turns).values()
        target("first release / ours, CPU", theirs["CPU s"] / ours["CPU s"], least=least)
        return outputs

    beside("`pools` again", 2.5, lambda path, _: ["pools", "--db", path])
    beside("`report` again", 2.5, lambda path, output: ["report", "--db", path, "-o", output])
    for table, least in (("resolvers", 2.5), ("arrivals", 2)):
        outputs = beside(f"`export {table}`", least, lambda path, to, t=table: ["export", t, "--db", path, "-o", to])
        theirs, ours = map(pl.read_parquet, outputs)
        verify(ours.select(theirs.columns).equals(theirs), f"the {table} differ")
    merged = beside("`merge`", 3, lambda path, output: ["merge", path, "--db", output])[1]
    timed([*DNSURVEY, "export", "arrivals", "--db", merged, "-o", folder / "merged.parquet"])
    verify(pl.read_parquet(folder / "merged.parquet").drop("run").equals(ours.drop("run")), "the merged log differs")
    one_of_many(db, folder / "many.db")


def one_of_many(alone: Path, many: Path) -> None:
    for week in range(SURVEYS):
        write_survey(many, RESOLVERS, week)

    def pools(db: Path, is_first: bool, with_index: bool = False) -> Figures:
        if is_first:
            forget_derived(db, with_index)
        return timed([*DNSURVEY, "pools", "--db", db, "--survey", "week-0"], *CORES[:2]).figures

    contenders = {
        "the file's first analysis": lambda: pools(many, True, with_index=True),
        "first time, alone": lambda: pools(alone, True),
        f"first time, one of {SURVEYS}": lambda: pools(many, True),
        "again, alone": lambda: pools(alone, False),
        f"again, one of {SURVEYS}": lambda: pools(many, False),
    }
    _, *medians = (figures["CPU s"] for figures in compare("One survey's pools", contenders).values())
    target("first time, one of many / alone", medians[1] / medians[0], most=1.2)
    target("again, one of many / alone", medians[3] / medians[2], most=1.2)
