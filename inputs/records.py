"""The one reader of lists and tables. It turns lines, tables, JSON and JSON lines into records.

What a value means is for each kind of input to say. Whatever is passed over here goes into the account.
"""

import itertools
import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..base.errors import DnsurveyError, InputError, quoted
from . import columns
from .account import Account
from .json_records import Record, is_json, json_records
from .kinds import kind_of_text
from .ranges import ADDRESS
from .text import Peeked, decoded, lines, split

SAMPLE = 200
_MOST_TITLES, _MOST_ASIDES, _MOST_LINES_A_ROW, _MOST_HELD = 8, 10_000, 50, 1 << 29
_DELIMITERS = "\t;,|"
# What a spreadsheet saves for a formula that failed, or a number too wide to show. Such a row is no comment.
_ERROR_CELL = re.compile(r"""\s*"?(#(N/?[ADV]|[\xa1\xbf]?[^\Wa-z]+(/0)?[!?])"?([,;|\t]|\s*$)|#{3,}"?[,;|\t]\W*\w)""")
_DOTTED = re.compile(r"[\w-]+(\.[\w-]+)+")  # a name or an address

Line = tuple[int, str]


class Heading(NamedTuple):
    names: tuple[str, ...]  # in lower case
    delimiter: str | None  # None for white space


def heading_in(line: str, delimiter: str | None) -> Heading:
    return Heading(tuple(name.lower().lstrip("# ") or name for name in split(line, delimiter)), delimiter)


def commonest_delimiter(line: str) -> str | None:
    return max(_DELIMITERS, key=line.count) if any(sign in line for sign in _DELIMITERS) else None


def delimiter_of(row: str) -> str | None:
    if "\t" in re.sub(r'(?<=[,;|])"[^"]*"', "", row).strip():
        return "\t"
    first = re.search("[,;|]", row)
    # Further along than the second word, the character belongs to a description.
    return first[0] if first and len(row[: first.start()].split()) <= 2 else None


def _split_as_the_row(title: str, row: str) -> Heading | None:
    """None for a line of mostly signs and units."""
    delimiter, own = delimiter_of(row), commonest_delimiter(title)
    if own and delimiter and title.count(own) == row.count(own) > row.count(delimiter):  # a tab inside a cell
        delimiter = own
    heading = heading_in(title, delimiter)
    words = sum(name[:1].isalnum() for name in heading.names)
    return heading if 2 * words >= title.count(delimiter or "\n") + 1 else None


def _is_no_spreadsheets_error(line: str, _: Heading | None) -> bool:
    return not _ERROR_CELL.match(line)


@dataclass(frozen=True)
class Dialect:
    """How one kind of input tells its rows from titles, headings and comments."""

    is_row: Callable[[str], bool]
    entry: re.Pattern[str]  # finds an entry in a comment, which is then reported
    comment_signs: tuple[str, ...] = ("#",)
    is_comment: Callable[[str, Heading | None], bool] = _is_no_spreadsheets_error  # of a line with such a sign
    heading: Callable[[str, str], Heading | None] = _split_as_the_row  # of a title, given the first row
    known_names: tuple[str, ...] = ()  # a heading with one of these wins over a line below it
    most_lines: int | None = None


class Records:
    """A file's records, to be gone through once. `sample` holds the first of them, to judge columns by."""

    def __init__(self, account: Account, dialect: Dialect, content: Peeked | None = None) -> None:
        self.account, self.path, self._dialect = account, account.path, dialect
        self.chosen = columns.chosen_for(self.path)
        self.names: tuple[str, ...] = ()
        self._asides: deque[Line] = deque(maxlen=_MOST_ASIDES)
        self.sample: list[Record] = []
        content = content or Peeked(self.path)
        self.opening = content.opening
        if kind := kind_of_text(self.opening):
            raise InputError(self.path, str(kind))
        pieces = decoded(self.path, content)
        if dialect.most_lines:
            pieces = _within(self.path, pieces, dialect.most_lines)
        self.is_json = is_json(self.opening)
        if self.is_json:
            account.form = "JSON lines" if re.match(r"\s*([{[].*[]}][ \t]*\n\s*){2}", self.opening + "\n") else "JSON"
        self._rest = json_records(self.path, pieces) if self.is_json else self._rows(lines(self.path, pieces))
        self.sample = list(itertools.islice(self._rest, SAMPLE))

    def __iter__(self) -> Iterator[Record]:
        return itertools.chain(self.sample, self._rest)

    def with_asides(self) -> Iterator[Record]:
        """Also the titles and the comments in their places, as records with no cells."""
        for record in itertools.chain(self, [None]):
            while self._asides and (record is None or self._asides[0][0] < record.line):
                number, line = self._asides.popleft()
                yield Record(number, (), [], line)
            if record:
                yield record

    def refusal(self, record: Record, error: DnsurveyError) -> InputError:
        has_advice = re.search("[;.] ", str(error))
        return InputError(self.path, str(error) if has_advice else f"{error}; mend it or remove it", record.line)

    def no_such_column(self, name: str) -> InputError:
        known = dict.fromkeys(itertools.chain(self.names, *(record.names for record in self.sample)))
        advice = f"it has {', '.join(map(quoted, list(known)[:30]))}" if known else "give the column's number, from 1"
        if columns.is_number(name) and not known:
            advice = f"its rows have {max((len(record.cells) for record in self.sample), default=0)}"
        return InputError(self.path, f"it has no column {quoted(name)}; {advice}")

    def _is_skipped(self, number: int, line: str, heading: Heading | None) -> bool:
        """Whether it is an empty row or a comment, which a spreadsheet may have put in quotes."""
        if not line.strip(" \t,;|\"'"):
            return True
        is_marked = line.lstrip().removeprefix('"').lstrip().startswith(self._dialect.comment_signs)
        if not (is_marked and self._dialect.is_comment(line, heading)):
            return False
        self._asides.append((number, line))
        if self._dialect.entry.search(line):
            self.account.leave(number, line, "it is a comment")
        return True

    def _rows(self, numbered: Iterator[Line]) -> Iterator[Record]:
        heading, first = self._head(numbered)
        if first is None:
            return
        names, delimiter = heading or ((), delimiter_of(first[1]))
        self.names = names
        if len(names) > 1:
            self.account.form = "table"
        elif delimiter:
            self.account.form = "lines" if names else "table without a heading"
        for name in columns.single_names(self.chosen):
            if columns.position(name, names) is None:
                raise self.no_such_column(name)
        for number, line in itertools.chain([first], numbered):
            if not line[0].isalnum() and self._is_skipped(number, line, heading):
                continue
            if heading and line.count('"') % 2:
                line = self._whole_row(number, line, numbered, heading)
            cells = split(line, delimiter)
            # Files joined end to end repeat their heading.
            if not (names and cells and cells[0].lower() == names[0] and heading_in(line, delimiter) == heading):
                yield Record(number, names, cells, line)

    def _head(self, numbered: Iterator[Line]) -> tuple[Heading | None, Line | None]:
        """The heading, if any, and the first row. Other lines above that row are titles."""
        titles: list[Line] = []
        first = marked = None
        for number, line in numbered:
            if heading := self._marked_heading(line):
                marked = heading
            elif self._is_skipped(number, line, marked or self._heading_among(titles, line)[0]):
                continue
            elif len(titles) < _MOST_TITLES and not self._dialect.is_row(line):
                titles.append((number, line))
            else:
                first = number, line
                break
        heading, heading_line = (marked, None) if marked else self._heading_among(titles, first[1] if first else "")
        if titles and not (first or heading):
            cause = f"neither {quoted(titles[0][1])} nor a later line holds an entry; is this the right file?"
            raise InputError(self.path, cause, titles[0][0])
        for number, line in titles:
            if number != heading_line:
                self._asides.append((number, line))
                is_below = heading_line is not None and number > heading_line
                self.account.leave(
                    number, line, "it is no row" if is_below else "it is taken as a title", warn=is_below
                )
        self._asides = deque(sorted(self._asides), _MOST_ASIDES)
        return heading, first

    def _marked_heading(self, line: str) -> Heading | None:
        """A line that holds a chosen name, or whose every cell starts with #, is the heading whatever it looks like."""
        delimiter = commonest_delimiter(line)
        if delimiter and re.fullmatch(r"#[a-z_]\w*([\t;,|]#[a-z_]\w*)+", line.strip()):
            return heading_in(line, delimiter)
        named = {name for name in columns.single_names(self.chosen) if not columns.is_number(name)}
        return next((heading for heading in _readings(line) if named & set(heading.names)), None) if named else None

    def _heading_among(self, titles: list[Line], row: str) -> tuple[Heading | None, int | None]:
        found = ((self._dialect.heading(line, row), number) for number, line in reversed(titles))
        headings = [(heading, number) for heading, number in found if heading]
        known = [own for own in headings if own[0].delimiter and set(own[0].names) & set(self._dialect.known_names)]
        return next(iter(known + headings), (None, None))

    def _whole_row(self, number: int, line: str, numbered: Iterator[Line], heading: Heading) -> str:
        """A quoted cell may run over several lines, but must not swallow rows."""
        if not re.search(r'(^|[,;|\t])\s*"([^"]|"")*+$', line):  # an inch mark opens nothing
            return line
        for _, more in itertools.islice(numbered, _MOST_LINES_A_ROW):
            if more.partition('"')[0].count(heading.delimiter or " ") >= max(1, len(heading.names) - 1) and (
                self._dialect.entry.search(more) or self._dialect.is_row(more)
            ):
                break
            line += " " + more
            if more.count('"') % 2:
                return line
        raise InputError(self.path, "a quote is opened and never closed; close it or remove it", number)


def _readings(line: str) -> list[Heading]:
    """The ways in which the line could be a heading."""
    if ADDRESS.search(line):
        return []
    line = line.removeprefix("#fields\t")  # Zeek's
    if delimiter := commonest_delimiter(line):
        return [heading_in(line, delimiter)]
    return [] if line.lstrip().startswith("#") else [heading_in(line, ","), heading_in(line, None)]


def refuse_a_row_as_heading(records: Records) -> None:
    """A first row that is damaged must not pass for the heading."""
    first = records.sample[0]
    is_as_wide = len(records.names) == len(first.cells) > 1
    if is_as_wide and not records.chosen:
        for name, cell in zip(records.names, first.cells, strict=True):
            if _DOTTED.fullmatch(name) and not cell.isdigit():
                cause = f"{quoted(name)} is in neither a sound row nor a heading; if it is a heading, give --column"
                raise InputError(records.path, cause, max(1, first.line - 1))


def has_column(path: Path, name: str) -> bool:
    """Whether a heading or a JSON key in the file has that name, whatever kind of input it is."""
    content = Peeked(path)
    if not content.is_text:
        return False
    if is_json(content.opening):
        records = itertools.islice(json_records(path, decoded(path, content)), 500 * SAMPLE)
        return any(name in record.names or name in record.text.split("/") for record in records)
    start = itertools.islice(lines(path, decoded(path, content)), SAMPLE)
    return any(name in heading.names for _, line in start for heading in _readings(line))


def _within(path: Path, pieces: Iterator[str], most_lines: int) -> Iterator[str]:
    """Counts before anything is parsed, so that too long a file is refused at once."""
    held, count, size = [], 0, 0
    for piece in pieces:
        held.append(piece)
        count, size = count + (piece.count("\n") or piece.count("\r")), size + len(piece)
        if count > most_lines or size > _MOST_HELD:
            limit = f"{most_lines:,} lines and {_MOST_HELD >> 20} MiB"
            raise InputError(path, f"such a list may have {limit}; join its addresses into prefixes, or split it")
    return iter(held)
