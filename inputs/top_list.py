"""Top lists as downloaded: Tranco, Umbrella, Alexa, Majestic, Cloudflare Radar, CrUX, counts, or plain names."""

import hashlib
import logging
import re
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import DnsurveyError, InputError, quoted
from ..protocol.names import normal_name
from .account import Account
from .name_columns import HOLDS_A_NAME, NameColumns, is_a_top_level_domain, name_columns, name_records
from .ranking import Meaning, is_number, number_in, ranks_of
from .records import Records
from .text import is_legacy

log = logging.getLogger(__name__)

_URL = re.compile(r"(?:[a-z][a-z0-9+.-]*://)?(\[[^]]*\]|[^/?#:]*)(?::\d+)?(?:[/?#].*)?", re.I | re.S)
_ADDRESS = re.compile(r"(\w+://)?(\d+(\.\d+){3}\.?([:/].*)?|\[?[\da-f]*:[\da-f]*:[\da-f:.]*(\].*)?)", re.I)
_PLAIN = re.compile(r"(?:https?://)?((?:[a-z0-9]{1,40}(?:-[a-z0-9]{1,20})?\.){1,3}[a-z]{2,20})")
_OF_UNIQ = re.compile(r"\A(\d{7,} \S+\n+)* +\d+ \S")  # uniq -c aligns its counts to the right
_SUM = re.compile(
    r"\W*((grand|sub)[ -]?)?(totals?|sum|summe|gesamt\w*|totaal|totale|others?|all|rest|average)\W*", re.I
)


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


def _name(field: str) -> str:
    if plain := _PLAIN.fullmatch(field):  # as nearly all are
        return plain[1]
    if is_legacy(field):
        raise DnsurveyError("this name is in a legacy code page; save the file as UTF-8")
    if _ADDRESS.fullmatch(field):
        raise _AddressError(f"{quoted(field)} is an address, not a domain name")
    found = _URL.fullmatch(field.removeprefix(".") if field.count(".") == 1 else field)  # as in .org
    name = normal_name(found[1] if found and ("." in field or ":" in field) else field)  # N/A is no URL
    if is_number(field) or name.rpartition(".")[2].isdigit():
        raise DnsurveyError(f"{quoted(field)} is a number, not a domain name")
    return name


def _entry(fields: list[str], columns: NameColumns) -> tuple[str, float | None]:
    if len(fields) <= max(columns.name, columns.number or 0):
        raise DnsurveyError("the row has too few fields")
    if columns.number is None and len(fields) > columns.width and not fields[1].startswith("#"):
        advice = f"--column {columns.name + 1} takes {quoted(fields[columns.name])} alone"
        raise DnsurveyError(f"expected one name, but the row has {len(fields)} fields; {advice}")
    is_too_wide = 1 < len(columns.names) < len(fields)
    if is_too_wide and columns.number is not None and "".join(fields[columns.number + 1 :][:1]).isdigit():
        raise DnsurveyError("the row has more fields than the heading, as if a number had commas and no quotes")
    number = (
        None if columns.number is None else number_in(fields[columns.number], columns.meaning, columns.has_fractions)
    )
    name = _name(fields[columns.name])
    return ".".join(reversed(name.split("."))) if columns.is_reversed else name, number


def _is_a_sum(fields: list[str], columns: NameColumns) -> bool:
    """A row such as `Total,50` among names with dots. With a rank of its own, it is the top-level domain."""
    word = next((field for field in fields if field), "")
    has_a_rank = columns.meaning is not Meaning.COUNT and is_number(word)
    word = fields[columns.name] if is_number(word) and columns.name < len(fields) else word
    return columns.has_dots and not has_a_rank and _SUM.fullmatch(word) is not None


def _entries(records: Records, skip_invalid: bool) -> tuple[list[str], list[float], NameColumns | None, int]:
    """The names and their numbers in the file's order, where they stood, and how many rows are invalid."""
    account, names, numbers, invalid = records.account, [], [], 0
    (columns, rows), ends = name_columns(records), (0, 0)
    for position, (line, fields) in enumerate(rows, 1):
        assert columns
        own = fields[columns.name] if columns.name < len(fields) else ""
        if "." not in own and _is_a_sum(fields, columns):
            account.leave(line, ",".join(fields), "it sums up other rows", warn=True)
            continue
        try:
            name, number = _entry(fields, columns)
        except DnsurveyError as error:
            if not (skip_invalid or isinstance(error, _AddressError)):
                raise InputError(account.path, f"{error}; --skip-invalid leaves such rows out", line) from None
            invalid += 1
            account.leave(line, ",".join(fields), _cause(error), warn=True)
            continue
        for cell in fields:
            if "." in cell and cell != own and HOLDS_A_NAME.search(cell):
                label = columns.label(fields.index(cell))
                account.leave(line, cell, "it is not taken for names", label, warn=columns.is_a_guess)
        names.append(name)
        numbers.append(position if number is None else number)
        ends = (ends[0] or line, line)
    if columns and columns.number is not None and columns.meaning is not Meaning.RANK:
        _drop_a_sum(account, names, numbers, ends)
    return names, numbers, columns, invalid


def _cause(error: DnsurveyError) -> str:
    """Without the value, so that rows with the same fault are counted together."""
    return re.sub(r"""'.*'|".*\"""", "it", str(error).partition(": ")[0])


def _drop_a_sum(account: Account, names: list[str], numbers: list[float], lines: tuple[int, int]) -> None:
    """In any language, a first or last row with one word and the sum of all other counts is no name."""
    for at in (-1, 0):
        if len(names) > 2 and "." not in names[at] and "." in names[1] and 6 < 2 * numbers[at] == sum(numbers):
            numbers.pop(at)
            account.leave(lines[at], names.pop(at), "it sums up other rows", warn=True)


def read_top_list(
    path: Path, top: int | None = None, skip_invalid: bool = False, account: Account | None = None
) -> TopList:
    """The `top` best names. Without numbers, line order is the rank. A name listed twice keeps its better rank.

    What is left out goes into `account`, or without one into the log.
    """
    records = name_records(account or Account(path))
    names, numbers, columns, invalid = _entries(records, skip_invalid)
    if not (names and columns):
        left_out = "".join(f", after leaving out {unused}" for unused in records.account.unused[:1])
        raise InputError(path, f"the list holds no domain names{left_out}; give each name a line of its own")
    meaning = Meaning.RANK if columns.number is None else columns.meaning
    _note_single_labels(path, names)
    ranks: dict[str, int] = {}
    for name, rank in zip(names, ranks_of(path, numbers, meaning, bool(_OF_UNIQ.match(records.opening))), strict=True):
        if name in ranks:
            records.account.leave(None, name, "it is listed again, and keeps its best rank")
        ranks[name] = min(rank, ranks.get(name, rank))
    if account is None:
        records.account.log()
    if invalid:
        log.warning("%s: %s row(s) are skipped and counted as invalid", path, f"{invalid:,}")
    best = sorted(ranks, key=ranks.__getitem__)
    if top and top < len(best):
        _note_the_cut(
            path, top, has_numbers=columns.number is not None, is_tied=ranks[best[top - 1]] == ranks[best[top]]
        )
    return TopList({name: ranks[name] for name in best[:top]}, len(names) - len(ranks), invalid)


def _note_single_labels(path: Path, names: list[str]) -> None:
    """Lists of what resolvers are asked hold some, but so do a column of firms and a cell that says `unknown`."""
    if words := [name for name in names if "." not in name and not is_a_top_level_domain(name)]:
        cause = "have one label and are no top-level domain that is known here"
        log.warning("%s: %s name(s) %s, such as %s", path, f"{len(words):,}", cause, quoted(words[0]))


def _note_the_cut(path: Path, top: int, has_numbers: bool, is_tied: bool) -> None:
    if not has_numbers:
        log.warning("%s has no ranks, so line order is the rank, and --top %d takes its first lines", path, top)
    elif is_tied:
        log.warning("%s: --top %d cuts inside a bucket of equal rank, where line order decides", path, top)
