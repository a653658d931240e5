"""What a file was taken for, and what in it was left out."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

from ..base.errors import quoted

log = logging.getLogger(__name__)

_EXAMPLES, _LOGGED = 20, 8


@dataclass
class Unused:
    """Lines, or cells of one column, that were left out for one reason."""

    reason: str
    column: str | None
    count: int = 0
    lines: list[int] = field(default_factory=list)  # the first few
    values: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        more = f" and {self.count - 1:,} more" * (self.count > 1)
        where = "" if self.column is None else f" in column {quoted(self.column)}"
        return f"{quoted(self.values[0])}{more}{where}: {self.reason}"


class Account:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.form = "lines"
        self.columns: dict[str, None] = {}  # those that were used, in order
        self._unused: dict[tuple[str, str | None], Unused] = {}
        self._warnings: set[str] = set()

    @property
    def unused(self) -> list[Unused]:
        return list(self._unused.values())

    def leave(self, line: int | None, value: str, reason: str, column: str | None = None, warn: bool = False) -> None:
        """`warn` is for what may well have been meant as an entry."""
        if (unused := self._unused.get((reason, column))) is None:
            unused = self._unused[reason, column] = Unused(reason, column)
        if warn:
            self._warnings.add(reason)
        unused.count += 1
        if unused.count <= _EXAMPLES:
            unused.lines += [] if line is None else [line]
            unused.values.append(value.strip()[:200])

    def log(self) -> None:
        gravest = sorted(self.unused, key=lambda unused: unused.reason not in self._warnings)
        for unused in gravest[:_LOGGED]:
            level = logging.WARNING if unused.reason in self._warnings else logging.INFO
            line = f":{unused.lines[0]}" if unused.lines else ""
            log.log(level, "%s%s: leaving out %s", self.path, line, unused)
        if gravest[_LOGGED:]:
            log.info("%s: more is left out, which `dnsurvey inspect` lists", self.path)
