"""What is done with surveys once they are stored: pools, compare, trend, lookup, forget."""

import sys
from dataclasses import asdict
from typing import Annotated

import typer
from typer import Argument, Option

from ..analysis.views.sections import joined_sections, table_text
from ..base.errors import DnsurveyError
from ..protocol.addresses import parse_network, unmapped_prefix
from . import common
from .common import DEFAULT_DB, Db, Json, OperatorFiles, command

app = common.group()

_ONLY_HERE = "This frees space here. Other databases keep their copy; to erase that too, give --everywhere."
_EVERYWHERE = "`merge` will carry this erasure out in any database that this one is merged into."


@command(app, "pools --db survey.db --asn ip2asn-combined.tsv.gz")
def pools(
    db: Db = DEFAULT_DB,
    survey: common.SurveyChoice = None,
    scans: common.ScanChoice = None,
    asn: common.SurveysAsn = None,
    operators: OperatorFiles = None,
    seed: Annotated[int, Option(min=0, metavar="N", help="The order of the explicit-pool replay.")] = 0,
    figure: common.Figure = None,
    full: common.Full = False,
    as_json: Json = False,
) -> None:
    """Show a survey's open resolvers, their pools and their profile."""
    from ..analysis.study.summary import summarise, summary_json, summary_sections
    from ..db.store import Database

    with Database(db) as database:
        result = summarise(database, common.scope(survey, scans, asn, operators), seed)
    common.show(as_json, summary_json(result), joined_sections(summary_sections(result)), figure, full)


@command(app, "compare week-1 latest --db survey.db --asn ip2asn-combined.tsv.gz")
def compare(
    old: Annotated[str, Argument(metavar="OLD", help="The earlier survey.")],
    new: Annotated[str, Argument(metavar="NEW", help="The later survey; latest is the newest.")],
    db: Db = DEFAULT_DB,
    asn: common.SurveysAsn = None,
    operators: OperatorFiles = None,
    figure: common.Figure = None,
    full: common.Full = False,
    as_json: Json = False,
) -> None:
    """Show what changed between two surveys."""
    from ..analysis.study.compare import compare_surveys
    from ..analysis.study.compare_view import comparison_json, comparison_section
    from ..db.store import Database

    with Database(db) as database:
        result = compare_surveys(database, old, new, common.scope(None, None, asn, operators))
    common.show(as_json, comparison_json(result), comparison_section(result), figure, full)


@command(app, "trend --db survey.db --figure trend.png")
def trend(
    surveys: Annotated[list[str] | None, Argument(metavar="[SURVEY]...", help="Without any, all surveys.")] = None,
    db: Db = DEFAULT_DB,
    vantage: Annotated[str | None, Option(metavar="NAME", help="Only what was seen from there.")] = None,
    asn: common.SurveysAsn = None,
    operators: OperatorFiles = None,
    figure: common.Figure = None,
    full: common.Full = False,
    as_json: Json = False,
) -> None:
    """Show a series of surveys: counts, survivors and returners."""
    from ..analysis.study.trend import trend
    from ..analysis.study.trend_view import trend_json, trend_section
    from ..db.store import Database

    with Database(db) as database:
        result = trend(database, surveys or (), vantage, common.scope(None, None, asn, operators))
    common.show(as_json, trend_json(result) if as_json else {}, trend_section(result), figure, full)


@command(app, "lookup 192.0.2.7 --db survey.db")
def lookup(
    address: Annotated[str, Argument(metavar="ADDRESS|PREFIX", help="IPv4 or IPv6.")],
    db: Db = DEFAULT_DB,
    as_json: Json = False,
) -> None:
    """Say which scans probed an address and when, and every other role that it had."""
    from ..analysis.study.lookup import look_up
    from ..analysis.study.lookup_view import lookup_section
    from ..db.store import Database

    prefix = unmapped_prefix(parse_network(address.strip()))
    with Database(db, untouched=True) as database:
        result = look_up(database, prefix)
    common.show(as_json, asdict(result), lookup_section(result))


@command(app, "forget 192.0.2.0/25 --db survey.db --yes")
def forget(
    prefixes: Annotated[
        list[str] | None, Argument(metavar="[PREFIX]...", help="The addresses to erase, IPv4 or IPv6.")
    ] = None,
    scans: Annotated[
        list[int] | None, Option("--scan", metavar="ID...", help="Remove these scans instead, from this file only.")
    ] = None,
    everywhere: Annotated[
        bool, Option("--everywhere", help="With --scan: erase them also in any file that this one is merged into.")
    ] = False,
    db: Db = DEFAULT_DB,
    yes: Annotated[bool, Option("--yes", help="Do not ask first.")] = False,
) -> None:
    """Erase what is stored about some addresses, or a scan."""
    from ..analysis.study.erasure import changed_results
    from ..db import forget as forgetting
    from ..db.erasures import Erasure
    from ..db.merge_erasures import listed_rows
    from ..db.store import Database

    if bool(prefixes) == bool(scans):
        raise DnsurveyError("name the prefixes to erase, or give --scan, but not both")
    erasure, remarks = Erasure(list(map(parse_network, prefixes or ()))), []
    Database(db).close()  # which refuses a missing file, where opening it to write would make one
    with Database(db, create=True) as database:
        if scans:
            with database.read() as connection:
                erasure, remarks = forgetting.erasure_of_scans(connection, scans, everywhere)
        preview = forgetting.preview(database, erasure)
        if prefixes and (changes := changed_results(db, preview)).rows:
            remarks.append(table_text(changes))
        reach = _ONLY_HERE if erasure.is_local else _EVERYWHERE
        print(f"To be erased from {db}: {listed_rows(preview.rows)}.", *remarks, reach, sep="\n", flush=True)
        if not (yes or preview.rows):
            forgetting.clear_free_pages(database)
            print("Erased nothing, and cleared the free pages. To keep the erasure for other databases, give --yes.")
            return
        if not (yes or _is_agreed()):
            print("Nothing was erased. To go on without being asked, give --yes.", file=sys.stderr)
            raise typer.Exit(1)
        removed = forgetting.forget(database, erasure)
    print(f"Erased {listed_rows(removed)}, and cleared the free pages.")
    if prefixes:
        print(
            "Do the same in every other copy. Only `dnsurvey opt-out`, whose list is never erased, or a blocklist "
            "keeps a new scan from these addresses."
        )


def _is_agreed() -> bool:
    print("This cannot be undone. Go on? [y/N] ", end="", file=sys.stderr, flush=True)
    return (sys.stdin.readline() if sys.stdin else "").strip().lower() in ("y", "yes")
