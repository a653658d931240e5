"""The lab, and commands that work on a whole database."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..lab.layout import Layout
from . import common
from .common import DEFAULT_DB, Db, command

app = common.group()

Loss = Annotated[float, Option(min=0, max=0.5, metavar="SHARE", help="The share of packets that the lab drops.")]
Size = Annotated[int, Option(min=100, max=15000, metavar="N", help="How many open resolvers the lab has.")]


class Format(StrEnum):
    csv = "csv"
    jsonl = "jsonl"
    parquet = "parquet"


class SplitBy(StrEnum):
    asn = "asn"
    country = "country"


@command(app, "report --db survey.db -o report.html")
def report(
    output: Annotated[Path, Option("-o", "--output", metavar="FILE.html", help="Where to write it.")],
    db: Db = DEFAULT_DB,
    survey: common.SurveyChoice = None,
    scans: common.ScanChoice = None,
    asn: common.SurveysAsn = None,
    operators: common.OperatorFiles = None,
    exclude_source: common.Excluded = None,
    compare_with: Annotated[
        str | None, Option(metavar="SURVEY", help="Add the change between --survey and this one.")
    ] = None,
    parts: Annotated[
        Path | None, Option(metavar="DIR", help="Also save each figure as PDF and SVG, and each table as CSV.")
    ] = None,
) -> None:
    """Write one self-contained HTML report."""
    from ..analysis.report.page import write_report
    from ..db.store import Database

    with Database(db) as database:
        scope = common.scope(survey, scans, asn, operators)
        write_report(database, output, scope, exclude_source or (), compare_with=compare_with, parts=parts)
    print(f"wrote {output}", file=sys.stderr)


@command(app, "merge scanner.db server.db --db survey.db")
def merge(
    sources: Annotated[list[Path], Argument(metavar="DB...", help="The databases to add.")],
    db: Db = DEFAULT_DB,
) -> None:
    """Join databases. Merging again adds only what is new."""
    from ..db import merge as merging

    added = +merging.merge(sources, db)
    print("added " + (", ".join(f"{count:,} {name}" for name, count in added.items()) or "nothing new"))


@command(app, "export resolvers --db survey.db -o resolvers.parquet")
def export(
    table: Annotated[
        str,
        Argument(
            metavar="TABLE",
            help="resolvers, responders, history, chains, rdns, pools, arrivals, replies, domains, servers or clients.",
        ),
    ],
    db: Db = DEFAULT_DB,
    kind: Annotated[Format | None, Option("--format", show_default="by the file's ending, else csv")] = None,
    output: Annotated[Path | None, Option("-o", "--output", metavar="FILE", show_default="standard output")] = None,
    round_id: common.Round = None,
    survey: common.SurveyChoice = None,
    scans: common.ScanChoice = None,
    asn: common.SurveysAsn = None,
    operators: common.OperatorFiles = None,
    pseudonymise: Annotated[
        Path | None, Option(metavar="KEYFILE", help="Replace addresses by pseudonyms that keep prefixes.")
    ] = None,
    split_by: Annotated[SplitBy | None, Option(help="Write one file for each into the folder -o; needs --asn.")] = None,
) -> None:
    """Write one table as CSV, JSON lines or Parquet."""
    from ..analysis.report.exports import table_frames
    from ..analysis.report.files import write_table
    from ..db.store import Database
    from ..inputs.keys import read_pseudonym_key

    scope, key = common.scope(survey, scans, asn, operators), pseudonymise and read_pseudonym_key(pseudonymise)
    with Database(db) as database:
        write_table(table_frames(database, table, round_id, scope, key), output, kind, split_by)


@command(app, "demo --out demo")
def demo(
    out: Annotated[Path, Option(metavar="DIR", help="Where the database and the report go.")] = Path("demo"),
    resolvers: Size = 5000,
    seed: common.Seed = 1,
    loss: Loss = 0,
) -> None:
    """Survey the lab, compare with its ground truth, and write the report."""
    isolated = common.isolate()
    from ..lab.demo import run_demo

    summary, agrees = run_demo(out, Layout(resolvers, seed, loss, isolated))
    print(summary)
    raise typer.Exit(0 if agrees or loss else 1)


@command(app, "lab")
def lab(
    out: Annotated[Path, Option(metavar="DIR", help="Where the lab's files go.")] = Path("demo/lab"),
    resolvers: Size = 5000,
    seed: common.Seed = 1,
    loss: Loss = 0,
    shell: Annotated[bool, Option("--shell", help="Open a shell inside the lab, in its folder.")] = False,
    server: Annotated[bool, Option(help="Without the probe server, you run `serve` yourself.")] = True,
    next_week: Annotated[bool, Option("--next-week", help="From that shell: let open resolvers come and go.")] = False,
) -> None:
    """Keep a miniature Internet running, to try commands on."""
    if next_week:
        from ..lab.playground import ask_for_next_week

        ask_for_next_week()
        return
    isolated = common.isolate()
    from ..lab.playground import run_playground

    run_playground(out, Layout(resolvers, seed, loss, isolated, with_server=server), shell)
