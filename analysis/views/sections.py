"""What a result looks like to a reader, before it becomes terminal text or HTML."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, NamedTuple

from .cautions import Caution
from .reading import Guide

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .intervals import Interval


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""
    has_addresses: bool = False  # in its first column, which a report shows as ranks

    def for_the_public(self) -> "Table":
        ranked = [(f"No. {rank}", *row[1:]) for rank, row in enumerate(self.rows, 1)]
        return replace(self, rows=ranked) if self.has_addresses else self

    def cells(self) -> list[list[str]]:
        return [[cell_text(value) for value in row] for row in self.rows]

    def numeric(self) -> list[bool]:
        """For each column, whether it reads best aligned to the right."""
        cells = self.cells()
        return [
            index > 0 and all(row[index][:1] in "0123456789-~<" and len(row[index]) < 30 for row in cells)
            for index in range(len(self.header))
        ]


class Picture(NamedTuple):
    caption: str
    draw: "Callable[[], Figure]"


class Finding(str):
    """A sentence, with what it means. The report shows both."""

    meaning: str


def finding(text: str, meaning: str) -> Finding:
    made = Finding(text)
    made.meaning = meaning
    return made


@dataclass(frozen=True)
class Section:
    title: str
    findings: Sequence[str]
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()  # what is worth knowing, but is no reason for doubt
    pictures: Sequence[Picture] = ()
    method: Sequence[str] = ()
    provenance: Sequence[Table] = ()
    guide: Guide | None = None
    cautions: Sequence[Caution] = ()
    details: Sequence[Table] = ()  # printed only with --full, and folded in the report
    is_lab: bool = False  # its figures are not of the public Internet


def joined_sections(sections: Sequence[Section]) -> Section:
    """As one, under the first's title."""
    parts = ("findings", "tables", "details", "notes", "cautions", "pictures", "method", "provenance")
    joined = {part: [item for section in sections for item in getattr(section, part)] for part in parts}
    return replace(sections[0], **joined, is_lab=any(section.is_lab for section in sections))


def share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def counted(count: int, noun: str) -> str:
    """Such as "1 pool" and "2 pools"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(value: float | None) -> str:
    """Never rounds to none or all what is neither."""
    if value is None:
        return "-"
    if 0 < value < 0.0005:
        return "<0.1%"
    return "~100%" if 0.9995 <= value < 1 else f"{value:.1%}"


def with_interval(value: float | None, interval: "Interval | None") -> str:
    return percent(value) + (f" ({percent(interval.low)} to {percent(interval.high)})" if interval else "")


def sample_share(value: float) -> str:
    """Keeps the digits of a very small sample."""
    return f"{100 * value:.2g}%" if value < 0.01 else percent(value)


def moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M")


def printable(text: str) -> str:
    """Escapes whatever could steer a terminal or reorder a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def cell_text(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:,.2f}" if isinstance(value, float) else printable(str(value))


def table_text(table: Table) -> str:
    rows = [list(table.header), *table.cells()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    layout = [(">" if right else "<") + str(width) for right, width in zip(table.numeric(), widths, strict=True)]
    lines = ["  " + "  ".join(map(format, row, layout)).rstrip() for row in rows]
    return "\n".join([table.title, *lines, *([f"  {printable(table.note)}"] if table.note else [])])


def _caution_text(caution: Caution) -> str:
    return "Caution: " + "\n  ".join(map(printable, caution.text.split("\n")))


def section_text(section: Section, full: bool = False) -> str:
    blocks = ["\n".join(map(printable, section.findings))]
    blocks.append("\n".join(map(_caution_text, section.cautions)))
    blocks += [table_text(table) for table in (*section.tables, *(section.details if full else ())) if table.rows]
    blocks.append("\n".join(f"Note: {printable(note)}" for note in section.notes))
    if not full and (folded := sum(bool(table.rows) for table in section.details)):
        blocks.append(f"--full prints {counted(folded, 'more table')}, and --json has everything.")
    return "\n\n".join(block for block in blocks if block)
