"""Where a top list's names and numbers stand: found by the values, with the heading as a hint."""

import functools
import itertools
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from ..base.errors import InputError, quoted
from . import columns
from .account import Account
from .json_records import Record
from .ranking import Meaning, has_fractions, is_number, is_the_rank, meaning_of
from .records import SAMPLE, Dialect, Records, delimiter_of, refuse_a_row_as_heading
from .text import Peeked, split

if TYPE_CHECKING:
    from publicsuffixlist import PublicSuffixList

_DOTTED = re.compile(r"\w[.\u3002]\w")
_LIKE_A_NAME = re.compile(r"(\w+://)?[^\s@/.\u3002]+([.\u3002][^\s@/.\u3002]+)+\.?([/?#].*)?")
HOLDS_A_NAME = re.compile(r"\w[.\u3002][^\W\d_]{2}")
_IN_A_COMMENT = re.compile(r"^\W*(\d+\W)?[\w-]+(\.[\w-]+)+\s*([,;|\t]|$)")
_LABEL = re.compile(r"\.?[\w-]+\.?")
_OF_DOMAINS = ("domain", "origin", "hostname", "host", "fqdn", "qname")
_NAME_COLUMNS = (*_OF_DOMAINS, "site", "url", "website", "name")
_HEADING_WORD = re.compile(rf"({'|'.join(_NAME_COLUMNS)}|tld|zone|suffix|list|top)s?", re.I)
_REVERSED = re.compile(r"(?<![a-z])(rev|reversed?|surt)(?![a-z])")

Row = tuple[int, list[str]]


class NameColumns(NamedTuple):
    names: tuple[str, ...]  # the heading, if any
    name: int
    number: int | None
    meaning: Meaning | None  # None where the heading does not say
    has_fractions: bool
    is_a_guess: bool  # no heading says that this column holds the names
    width: float  # the most fields that a row without a number may have
    has_dots: bool  # unlike a list of top-level domains
    is_reversed: bool  # as Common Crawl writes com.example

    def label(self, at: int) -> str:
        return self.names[at] if at < len(self.names) else str(at + 1)


def _is_a_name(field: str) -> bool:
    return _LIKE_A_NAME.fullmatch(field) is not None and HOLDS_A_NAME.search(field) is not None


def _texts(fields: list[str]) -> list[int]:
    return [at for at, field in enumerate(fields) if field and not (is_number(field) or field[0] == "#")]


def _is_row(line: str) -> bool:
    fields = split(line, delimiter_of(line))
    if not fields or fields[0].startswith("#"):  # which is a spreadsheet's error
        return bool(fields)
    texts = _texts(fields)
    column = next((at for at in texts if _DOTTED.search(fields[at])), texts[0] if texts else 0)
    if any(map(is_number, fields[:column])):
        return is_number(fields[0]) or " " not in fields[0] or delimiter_of(line) is not None
    if _DOTTED.search(fields[0]) or re.match(r"\.\w", fields[0]):
        return " " not in fields[0] or bool(texts[1:] and _LIKE_A_NAME.fullmatch(fields[texts[1]]))
    is_an_item = len(fields) == 2 and not re.search(r"[^\W\d]", fields[0])  # after a dash, or as in "1)"
    if (delimiter_of(line) or is_an_item) and any(map(_is_a_name, fields)):
        return not any(map(_HEADING_WORD.fullmatch, fields))
    return _is_a_label(line) and fields[0].islower() and is_a_top_level_domain(fields[0])


def _is_a_label(line: str) -> bool:
    """A name of one label, with any numbers beside it."""
    fields = split(line, delimiter_of(line))
    words = [fields[at] for at in _texts(fields)]
    return len(words) == 1 and bool(_LABEL.fullmatch(words[0])) and not _HEADING_WORD.fullmatch(words[0])


def is_a_top_level_domain(word: str) -> bool:
    return _suffixes().is_public(word)


@functools.cache
def _suffixes() -> "PublicSuffixList":
    from publicsuffixlist import PublicSuffixList

    return PublicSuffixList(accept_unknown=False)


def name_records(account: Account) -> Records:
    content = Peeked(account.path)
    start = [line for line in content.opening.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    has_dots = any(_DOTTED.search(line) for line in start)
    is_row = _is_row if has_dots else lambda line: _is_a_label(line) or _is_row(line)
    return Records(account, Dialect(is_row, _IN_A_COMMENT, known_names=_NAME_COLUMNS), content)


def name_columns(records: Records) -> tuple[NameColumns | None, Iterator[Row]]:
    """The columns, and each row's line number and fields."""
    if records.is_json:
        names, sample, rows = _as_a_table(records)
    else:
        names, sample = records.names, [record.cells for record in records.sample]
        rows = ((record.line, record.cells) for record in records)
        if sample:
            refuse_a_row_as_heading(records)
    return _columns(records, names, sample) if sample else None, rows


def _as_a_table(records: Records) -> tuple[tuple[str, ...], list[list[str]], Iterator[Row]]:
    """JSON's rows are the records that stand where most of those with names do."""
    weights: dict[str, int] = {}
    for record in records.sample:
        is_chosen = any(name in record.names for name in records.chosen)
        is_named = not {*_OF_DOMAINS, "domains"}.isdisjoint(record.names)
        found = sum(map(_is_a_name, record.cells)) * (1 + 20 * is_named) + SAMPLE**2 * is_chosen
        weights[record.text] = weights.get(record.text, 0) + found
    place = max(weights, key=weights.__getitem__, default="")
    names = tuple(dict.fromkeys(name for record in records.sample if record.text == place for name in record.names))

    def rows_of(record: Record) -> list[list[str]]:
        if record.is_list or not record.names:
            return [[cell] for cell in record.cells] if record.names else [record.cells]
        fields = dict(zip(record.names, record.cells, strict=True))
        return [[fields.get(name, "") for name in names]]

    def rows() -> Iterator[Row]:
        for record in records:
            if record.text == place:
                yield from ((record.line, fields) for fields in rows_of(record))
            else:
                keys = record.text.split("/")
                for cell in filter(_is_a_name, record.cells):
                    records.account.leave(record.line, cell, "it is not in the main list", record.text, warn=True)
                for name, cell in zip(record.names, record.cells, strict=False):
                    if any(map(is_the_rank, (name, keys[-1]))):
                        records.account.leave(record.line, cell, "the rank is not beside its name", name, warn=True)

    return names, [fields for record in records.sample if record.text == place for fields in rows_of(record)], rows()


def _columns(records: Records, names: tuple[str, ...], sample: list[list[str]]) -> NameColumns:
    width = max(map(len, sample))
    values = [[fields[at] for fields in sample if at < len(fields)] for at in range(width)]
    dotted = [sum(map(_is_a_name, column)) for column in values]
    chosen = [_position(records, choice, names) for choice in records.chosen]
    numbers = [at for at in chosen if at < width and any(map(is_number, values[at]))]
    named = [at for at in chosen if at not in numbers]
    if len(named) > 1 or len(numbers) > 1:
        raise InputError(records.path, "a top list takes one --column for its names, and one for its numbers")
    name = named[0] if named else _name_column(records, names, sample[0], dotted)
    # A title line may hold a heading's words too.
    is_a_heading = name < len(names) and (
        names[name] in _NAME_COLUMNS or len(names) >= len(sample[0]) > 1 or width == 1
    )
    if names and not (is_a_heading or chosen):
        records.account.leave(None, " ".join(names), "it is taken as a title")
        names = ()
    number, meaning = _number_column(names, sample[0], name)
    if numbers:
        number, meaning = numbers[0], meaning_of(names[numbers[0]]) if numbers[0] < len(names) else None
    is_reversed = name < len(names) and _REVERSED.search(names[name]) is not None
    is_titled = named and name < len(names)
    if not (is_reversed or is_titled) and _look_reversed([fields[name] for fields in sample if name < len(fields)]):
        advice = "if so, head their column `host_rev`, and if not, head it `domain` and give --column domain"
        raise InputError(records.path, f"its names look reversed, as in com.example; {advice}")
    if meaning is None and not numbers:
        _leave_numbers(records, names, values, number)
    found = NameColumns(
        names,
        name,
        number,
        meaning,
        has_fractions=number is not None and has_fractions(itertools.chain(*values[number : number + 1])),
        is_a_guess=not named and not {*names[name : name + 1]} & {*_NAME_COLUMNS},
        width=float("inf") if named else max(1, len(names)),
        has_dots=2 * sum(dotted[name : name + 1]) >= len(sample),
        is_reversed=is_reversed,
    )
    records.account.columns = dict.fromkeys(found.label(at) for at in (name, number) if at is not None and width > 1)
    return found


def _leave_numbers(records: Records, names: tuple[str, ...], values: list[list[str]], used: int | None) -> None:
    """With no heading that says which column orders the list, any other of numbers could."""
    for at, column in enumerate(values):
        if at != used and len(set(column)) > 1 and all(map(is_number, column)):
            label = names[at] if at < len(names) else str(at + 1)
            records.account.leave(None, column[0], "these numbers order the list only with --column", label, True)


def _position(records: Records, choice: str, names: tuple[str, ...]) -> int:
    if (at := columns.position(choice, names)) is None:
        raise records.no_such_column(choice)
    return at


def _name_column(records: Records, names: tuple[str, ...], first: list[str], dotted: list[int]) -> int:
    """The column with the most dotted names. A heading decides among those with at least half as many."""
    hinted = [names.index(word) for word in _NAME_COLUMNS if word in names[: len(first)]]
    hinted = [at for at in hinted if not is_number(first[at])]
    if not any(dotted):
        texts = _texts(first)
        are_tlds = [is_a_top_level_domain(first[at].lower()) for at in texts[:2]]
        may_be_split = len(texts) > 1 and first[texts[1]].islower() and (are_tlds[1] or not (hinted or are_tlds[0]))
        if may_be_split or (hinted and {"tld", "suffix"} & set(names)):
            advice = "if they are split over two columns, join them, and if not, give --column"
            raise InputError(records.path, f"no column holds names with dots; {advice}")
        return next(iter(hinted + [at for at in texts if _DOTTED.search(first[at])] + texts), 0)
    for at in hinted:
        if dotted[at] == max(dotted) or (2 * dotted[at] >= max(dotted) and names[at] not in ("name", "site")):
            return at
    best = dotted.index(max(dotted))
    if hinted and names[hinted[0]] in _OF_DOMAINS:
        options = " or ".join(
            f"--column {quoted(names[at] if at < len(names) else str(at + 1))}" for at in (hinted[0], best)
        )
        raise InputError(records.path, f"two columns could hold the names; give {options}")
    return best


def _number_column(names: tuple[str, ...], first: list[str], name: int) -> tuple[int | None, Meaning | None]:
    if hinted := [at for at, word in enumerate(names) if meaning_of(word) and at != name]:
        best = min(hinted, key=lambda at: (not is_the_rank(names[at]), meaning_of(names[at]) is Meaning.COUNT))
        return best, meaning_of(names[best])
    numbers = [at for at, field in enumerate(first) if is_number(field) or (at < name and field.startswith("#"))]
    # Under a heading that says neither, a number after the name could be anything.
    is_usable = numbers and (numbers[0] < name or (len(first) == 2 and not names))
    return numbers[0] if is_usable else None, None


def _look_reversed(names: list[str]) -> bool:
    common = ("com", "org", "net")
    labels = [name.lower().split(".") for name in names]
    return 2 * sum(own[0] in common and len(own[-1]) > 2 and own[-1] not in common for own in labels) > len(labels)
