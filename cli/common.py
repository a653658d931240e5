"""Options and output that the commands share."""

import json
from collections.abc import Callable, Mapping
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from ..analysis.views.sections import Section, section_text
from ..protocol.addresses import Endpoint
from ..protocol.channels import PREFERENCE
from .arguments import Command, with_columns
from .overview import Overview

if TYPE_CHECKING:
    from ..analysis.survey.scope import Scope
    from ..inputs.as_tables.table import AsTable

F = TypeVar("F", bound=Callable[..., None])

DEFAULT_DB = Path("dnsurvey.db")
ALL_CHANNELS = ",".join(PREFERENCE)

Db = Annotated[Path, typer.Option("--db", metavar="FILE", help="The SQLite database.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Full = Annotated[bool, typer.Option("--full", help="Print every table.")]
Asn = Annotated[
    list[Path] | None,
    typer.Option("--asn", metavar="TABLE...", help="Names ASes: iptoasn, IPASN, pfx2as, MaxMind DB or CSV, or MRT."),
]
SurveysAsn = Annotated[
    list[Path] | None,
    typer.Option("--asn", metavar="[SURVEY=]TABLE...", help="Names ASes, in all surveys or in one."),
]
SurveyChoice = Annotated[
    str | None,
    typer.Option("--survey", metavar="NAME", help="Only this survey; latest is the newest.", show_default="all"),
]
ScanChoice = Annotated[
    list[int] | None, typer.Option("--scan", metavar="ID...", help="Only these scans.", show_default="all")
]
OperatorFiles = Annotated[
    list[str] | None,
    typer.Option("--operators", metavar="NAME=FILE...", help="A public resolver's published address ranges."),
]
Figure = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Draw the figure as .png, .svg or .pdf; a second gets -2 in its name."),
]
ServerPort = Annotated[int, typer.Option("--port", min=1, max=65535, metavar="N", help="The servers' port.")]
Excluded = Annotated[
    list[str] | None, typer.Option("--exclude-source", metavar="NAME...", help="Capture sources to leave out.")
]
Listen = Annotated[list[str], typer.Option(metavar="ENDPOINT...", help="ADDR, ADDR:PORT or [V6]:PORT.")]
Resolver = Annotated[
    str | None, typer.Option(metavar="ENDPOINT", help="The resolver to ask.", show_default="the system's")
]
Blocklists = Annotated[
    list[Path] | None,
    typer.Option("--blocklist", metavar="FILE...", help="Opt-out lists: lines, a table or JSON."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="[FILE=]NAME", help="The column or JSON key to read; may be repeated."),
]
AllowReserved = Annotated[
    bool,
    typer.Option("--allow-reserved", help="Lift the block on loopback, private and other special space."),
]
RootHints = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Where iteration starts.", show_default="the public root")
]
TrustAnchor = Annotated[Path | None, typer.Option(metavar="FILE", help="DS or DNSKEY records, such as root.key.")]
Timeout = Annotated[float, typer.Option(min=0.01, max=60, metavar="SECONDS", help="How long to wait for one answer.")]
Round = Annotated[
    str | None,
    typer.Option("--round", metavar="ROUND", help="Its number or name.", show_default="the latest complete one"),
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Fixes the lab's layout.")]
Channels = Annotated[str, typer.Option(metavar="LIST", help="The channels to use, the most preferred first.")]
Threshold = Annotated[
    float,
    typer.Option(min=0, max=100, metavar="SHARE", help="How much of an answer a requester must pay for."),
]


class Counted(StrEnum):
    queries = "queries"
    both = "both"


Count = Annotated[Counted, typer.Option(help="What pays: queries alone, or the challenges too.")]


def group(summary: str | None = None, completion: bool = False) -> typer.Typer:
    return typer.Typer(
        cls=Overview,
        help=summary,
        add_completion=completion,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )


def command(app: typer.Typer, example: str) -> Callable[[F], F]:
    """Registers a command. One that takes lists or tables gets --column."""

    def register(function: F) -> F:
        app.command(cls=Command, epilog=f"\b\nExample:\n  dnsurvey {example}")(with_columns(function, Columns))
        return function

    return register


def show(
    as_json: bool, data: Mapping[str, Any], section: Section, figure: Path | None = None, full: bool = False
) -> None:
    if figure:
        from ..analysis.views.drawing import save_pictures

        save_pictures(section.pictures, figure)
    print(json.dumps(data, indent=2) if as_json else section_text(section, full))


def as_table(paths: list[Path] | None) -> "AsTable | None":
    if not paths:
        return None
    from ..inputs.as_tables.reader import read_as_table

    return read_as_table(*paths)


def scope(survey: str | None, scans: list[int] | None, asn: list[Path] | None, operators: list[str] | None) -> "Scope":
    from ..analysis.survey.scope import scope_of
    from ..inputs.operators import named_files, read_operators

    return scope_of(survey, scans or (), asn or (), read_operators(named_files(operators or ())))


def endpoints(texts: list[str]) -> list[Endpoint]:
    return [Endpoint.from_text(text) for text in texts]


def resolver_or_default(text: str | None) -> Endpoint:
    from ..transport.lookup import system_resolver

    return Endpoint.from_text(text) if text else system_resolver()


def isolate() -> bool:
    """Before the lab is imported: NumPy starts threads, and a process with threads cannot unshare."""
    from ..lab.machine.namespace import enter_namespace

    return enter_namespace()
