"""Top lists as downloaded: Tranco, Umbrella, Alexa, Majestic, Cloudflare Radar, CrUX, counts, or plain names."""

import hashlib
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..base.errors import DnsurveyError, InputError, quoted
from ..protocol.names import normal_name
from .ranking import Meaning, is_number, meaning_of, number_in, ranks_of
from .text import Peeked, Rows, is_legacy

log = logging.getLogger(__name__)

_URL = re.compile(r"(?:[a-z][a-z0-9+.-]*://)?(\[[^]]*\]|[^/?#:]*)(?::\d+)?(?:[/?#].*)?", re.I | re.S)
_ADDRESS = re.compile(r"(\w+://)?(\d+(\.\d+){3}\.?([:/].*)?|\[?[\da-f]*:[\da-f]*:[\da-f:.]*(\].*)?)", re.I)
_NAME_COLUMNS = ("domain", "origin", "hostname", "host", "site", "url", "fqdn", "qname", "name")
_OF_UNIQ = re.compile(rb"\A( +\d+ \S+\r?\n|\d{7,} \S+\r?\n)* +\d+ \S")  # uniq -c aligns its counts to the right
_WARNED = 5


@dataclass(frozen=True)
class TopList:
    """Ranked domain names, and how many rows were left out."""

    ranks: dict[str, int]  # by name, best first
    duplicates: int
    invalid: int

    def digest(self) -> str:
        """A hash of the names in order, by which rounds of the same list are known."""
        return hashlib.sha256("\n".join(self.ranks).encode()).hexdigest()


class _AddressError(DnsurveyError):
    """Real lists hold a few addresses, so such a row is counted and never stops a run."""


class _Columns(NamedTuple):
    name: int
    number: int | None
    meaning: Meaning | None  # None where the heading does not say


def _name(field: str) -> str:
    if is_legacy(field):
        raise DnsurveyError("this name is in a legacy code page; save the file as UTF-8")
    if _ADDRESS.fullmatch(field):
        raise _AddressError(f"{quoted(field)} is an address, not a domain name")
    found = _URL.fullmatch(field)
    name = normal_name(found[1] if found else field)
    if is_number(field) or name.rpartition(".")[2].isdigit():
        raise DnsurveyError(f"{quoted(field)} is a number, not a domain name")
    return name


def _name_column(fields: list[str]) -> int:
    others = [index for index, field in enumerate(fields) if field and not (is_number(field) or field[0] == "#")]
    dotted = (index for index in others if re.search(r"\w[.\u3002]\w", fields[index]))
    return next(dotted, others[0] if others else 0)


def _is_data(fields: list[str]) -> bool:
    if not fields or fields[0].startswith("#"):  # which is a spreadsheet's error
        return bool(fields)
    column = _name_column(fields)
    # Only a number tells a name of one label from a heading.
    is_named = any(map(is_number, fields[:column])) or re.search(r"\w[.\u3002]\w", fields[0]) is not None
    return is_named and (is_number(fields[0]) or " " not in fields[0])


def _columns(header: list[str], fields: list[str]) -> _Columns:
    name = next((header.index(word) for word in _NAME_COLUMNS if word in header), None)
    # A title line may hold those words too.
    if name is None or name >= len(fields) or is_number(fields[name]):
        name, header = _name_column(fields), header if len(header) == len(fields) else []
    for wanted in (Meaning.RANK, Meaning.COUNT):
        if (at := next((at for at, word in enumerate(header) if meaning_of(word) is wanted), None)) is not None:
            return _Columns(name, at, wanted)
    numbers = [at for at, field in enumerate(fields) if is_number(field) or (at < name and field.startswith("#"))]
    # Under a heading that says neither, a number after the name could be anything.
    is_usable = numbers and (numbers[0] < name or (len(fields) == 2 and not header))
    return _Columns(name, numbers[0] if is_usable else None, None)


def _entry(fields: list[str], columns: _Columns, width: int) -> tuple[str, float | None]:
    if len(fields) <= max(columns.name, columns.number or 0):
        raise DnsurveyError("the row has too few fields")
    if columns.number is None and len(fields) > max(1, width) and not fields[1].startswith("#"):
        raise DnsurveyError(f"expected one name, but {quoted(fields[1])} follows it")
    number = None if columns.number is None else number_in(fields[columns.number], columns.meaning)
    return _name(fields[columns.name]), number


def read_top_list(path: Path, top: int | None = None, skip_invalid: bool = False) -> TopList:
    """The `top` best names. Without numbers, line order is the rank. A name listed twice keeps its better rank."""
    rows = Rows(path, _is_data, content=(content := Peeked(path)))
    names, numbers, columns, invalid = [], [], None, 0
    for position, (line, fields) in enumerate(rows, 1):
        columns = columns or _columns(rows.header, fields)
        try:
            name, number = _entry(fields, columns, len(rows.header))
        except DnsurveyError as error:
            if not (skip_invalid or isinstance(error, _AddressError)):
                raise InputError(path, f"{error}; --skip-invalid leaves such rows out", line) from None
            invalid += 1
            if invalid <= _WARNED:
                log.warning("%s:%d: skipping: %s", path, line, error)
            continue
        names.append(name)
        numbers.append(position if number is None else number)
    if not (names and columns):
        raise InputError(path, "the list holds no domain names")
    if invalid:
        log.warning("%s: %s row(s) are skipped and counted as invalid", path, f"{invalid:,}")
    meaning = Meaning.RANK if columns.number is None else columns.meaning
    ranks: dict[str, int] = {}
    for name, rank in zip(
        names, ranks_of(path, numbers, meaning, bool(_OF_UNIQ.match(content.start[:4000]))), strict=True
    ):
        ranks[name] = min(rank, ranks.get(name, rank))
    best = sorted(ranks, key=ranks.__getitem__)
    if top and top < len(best):
        _note_the_cut(
            path, top, has_numbers=columns.number is not None, is_tied=ranks[best[top - 1]] == ranks[best[top]]
        )
    return TopList({name: ranks[name] for name in best[:top]}, len(names) - len(ranks), invalid)


def _note_the_cut(path: Path, top: int, has_numbers: bool, is_tied: bool) -> None:
    if not has_numbers:
        log.warning("%s has no ranks, so line order is the rank, and --top %d takes its first lines", path, top)
    elif is_tied:
        log.warning("%s: --top %d cuts inside a bucket of equal rank, where line order decides", path, top)
