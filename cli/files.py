"""Input files: inspect."""

from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..analysis.views.sections import Section, Table
from . import common
from .common import Json, command

if TYPE_CHECKING:
    from ..inputs.inspection import Inspection

app = common.group()


class Input(StrEnum):
    opt_outs = "opt-outs"
    targets = "targets"
    top_list = "top-list"
    as_table = "as-table"
    operators = "operators"
    anchors = "anchors"
    hints = "hints"


@command(app, "inspect opt-out.txt --as opt-outs")
def inspect(
    path: Annotated[Path, Argument(metavar="FILE", help="The file to read; - is stdin.")],
    kind: Annotated[Input, Option("--as", metavar="KIND", case_sensitive=False, help=f"One of {', '.join(Input)}.")],
    skip_invalid: Annotated[bool, Option("--skip-invalid", help="In a top list, skip rows that hold no name.")] = False,
    as_json: Json = False,
) -> None:
    """Show what an input file is taken for, what it gives, and what is left out."""
    from ..inputs.inspection import inspect_file

    result = inspect_file(path, kind.value, skip_invalid)
    common.show(as_json, asdict(result), _section(path, kind, result))


def _section(path: Path, kind: Input, result: "Inspection") -> Section:
    gives = f"As {kind.value}, it gives {result.entries:,} {'entry' if result.entries == 1 else 'entries'}"
    if result.ipv4_addresses:
        gives += f" with {result.ipv4_addresses:,} IPv4 {'address' if result.ipv4_addresses == 1 else 'addresses'}"
    if result.ipv6_entries:
        gives += f"; IPv6 entries: {result.ipv6_entries:,}"
    findings = [f"{path} is read as: {result.form}.", f"{gives}."]
    findings += [f"Columns used: {', '.join(result.columns[:20])}."] * bool(result.columns)
    findings += ["Nothing that looks like an entry is left out."] * (not result.unused)
    left_out = [
        (unused.values[0][:50], unused.lines[0] if unused.lines else None, unused.column, unused.count, unused.reason)
        for unused in result.unused
    ]
    tables = [
        Table("First entries", ("Entry",), [(entry,) for entry in result.first_entries]),
        Table("Left out", ("The first", "Line", "Column", "Count", "Because"), left_out),
    ]
    return Section("File", findings, tables)
