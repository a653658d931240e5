"""The lists of commands in --help: by use, in the order that one runs them, and with whole summaries."""

from collections.abc import Iterator
from typing import Any

from typer.core import TyperGroup

USES = {
    "Try it safely": ("demo", "lab"),
    "Survey open resolvers": ("serve", "doctor", "scan", "status", "profile", "pools", "compare", "trend"),
    "Measure top domains": ("channels",),
    "Study and publish DNS protocol advertisement records (DPAR)": ("dpar",),
    "Report, and look after the data": ("inspect", "merge", "report", "export", "lookup", "opt-out", "forget"),
    "Run the defences": ("guard", "guard-check", "cguard"),
    "Model the defences": ("simulate",),
}


class Overview(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, names in (USES if ctx.parent is None else {"Commands": tuple(self.commands)}).items():
            with formatter.section(title):
                formatter.write_dl([row for name in names for row in _rows(name, self.commands[name])])


def _rows(name: str, command: Any) -> Iterator[tuple[str, str]]:
    if isinstance(command, TyperGroup):
        for own, subcommand in command.commands.items():
            yield from _rows(f"{name} {own}", subcommand)
    else:
        yield name, (command.help or "").partition("\n")[0]
