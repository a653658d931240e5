"""Opt-out lists, as ZMap, masscan, routers and spreadsheets hold them.

A misreading here sends packets to people who asked for none. So every address on a line is blocked, and a line that
could mean more than it is read as is refused.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from ..base.errors import DnsurveyError, InputError, quoted
from .ranges import Range, Word, is_like_address, masked, parse_listed, words_in
from .sheets import Role, Row, is_comment, rows_of
from .text import lines

_COMMENT = re.compile("#|(?<!:)//")
_DELIMITER = re.compile(r"[,;|\t]")
_NUMBER = re.compile(r"\d+([.,]0+)?")
_SHORT_DATE = re.compile(r"\b\d\d?\.\d\d?\.\d\d\b(?![./])(?<![\d.]{9})")


def read_ranges(path: Path, on_error: Callable[[InputError], None] | None = None) -> Iterator[tuple[int, Range]]:
    """Each entry with its line number. Without `on_error`, an unreadable line raises."""
    for row in rows_of(path, lines(path)):
        try:
            for found in ranges_in_row(row) if row.heading else _on_line(row.line):
                yield row.number, found
        except DnsurveyError as error:
            if on_error is None:
                raise InputError(path, str(error), row.number) from None
            on_error(InputError(path, str(error), row.number))


def _is_address_cell(cell: str) -> bool:
    return len(words := cell.strip(' "').split()) == 1 and is_like_address(words[0]) and "#" not in cell


def _on_line(line: str) -> list[Range]:
    if line.lstrip().startswith(";") and line.count(";") > 1 and any(map(_is_address_cell, line.split(";"))):
        raise DnsurveyError("';' starts a comment, but this looks like a table's row; give the table a heading")
    if is_comment(line):
        return []
    kept, *comment = _COMMENT.split(line, maxsplit=1)
    if _DELIMITER.search(kept.rstrip()) and any(map(_is_address_cell, _DELIMITER.split("".join(comment))[1:])):
        raise DnsurveyError("'#' starts a comment, but a cell with an address follows it; give the table a heading")
    for cell in _DELIMITER.split(kept):
        _refuse_a_qualified_address(cell)
    return at_least_one(entries(words_in(kept)), line)


def _refuse_a_qualified_address(cell: str) -> None:
    """Such as "192.0.2.0 and up"."""
    words = with_masks(words_in(cell))
    if sum(word.is_bare for word in words) == 1 and words[0].is_bare and any(not word.span for word in words):
        raise DnsurveyError(f"{quoted(cell.strip())} may mean more than one address; put a # before a remark")


def with_masks(words: list[Word]) -> list[Word]:
    """An address and the mask after it become one word."""
    joined: list[Word] = []
    for word in words:
        before = next((index for index in reversed(range(len(joined))) if joined[index].span), None)
        span = joined[before].span if before is not None and joined[before].is_bare else None
        if word.is_mask and before is not None and span and span.bits == 32:
            joined[before] = Word(f"{joined[before].text}/{word.text}", masked(span.first, word.text))
        else:
            joined.append(word)
    return joined


def entries(words: list[Word]) -> list[Range]:
    """Three or more are a list, as masscan has them. Two bare addresses could be anything."""
    words = with_masks(words)
    found, bare = [word.span for word in words if word.span], [word for word in words if word.is_bare]
    if len(bare) == 2 and (len(found) == 2 or len(found) < len(words)):
        raise ambiguous(bare[0].text, bare[1].text)
    if any(word.is_mask for word in bare) and len(found) > 1:
        raise DnsurveyError("a mask must follow the one address that it belongs to")
    after_bare = words[words.index(bare[0]) :] if bare else []
    if size := next((word.text for word in after_bare if _may_be_a_size(word.text)), None):
        raise _unclear_size(bare[0].text, size)
    return found


def _may_be_a_size(text: str) -> bool:
    """A prefix length, a last octet, or a count of addresses."""
    number = int(re.split("[.,]", text)[0]) if _NUMBER.fullmatch(text) and len(text) < 12 else -1
    return 0 <= number <= 256 or (number > 0 and number % 256 == 0)


def _unclear_size(address: str, size: str) -> DnsurveyError:
    return DnsurveyError(
        f"{size} after {address} may be a prefix length or a count; write a prefix such as 192.0.2.0/24, "
        "or name the columns, as in `network,length` or `address,id`"
    )


def ambiguous(one: str, other: str) -> DnsurveyError:
    return DnsurveyError(
        f"{one} and {other} are ambiguous: they may be a range or two hosts. For a range, write {one}-{other}, or "
        "head the columns `start,end`. For two hosts, give each a line of its own"
    )


def at_least_one(found: list[Range], line: str) -> list[Range]:
    if not found:
        raise DnsurveyError(f"{quoted(line.strip())} is not an address, a CIDR prefix or a range")
    return found


def ranges_in_row(row: Row) -> list[Range]:
    assert row.heading
    cells, roles = row.cells(), row.heading.roles
    if is_comment(row.line):  # unless it is a ticket's number, or an empty first cell
        is_data = roles[0] in (Role.REMARK, Role.UNKNOWN) and any(map(_is_address_cell, cells[1:]))
        if not is_data:
            return []
    if len(roles) == 1:
        return _in_one_column(row.line, roles[0])
    columns = joined_columns(list(zip(roles + [Role.UNKNOWN] * len(cells), cells, strict=False)))
    found, unexplained = [], list[Word]()
    for role, cell in columns:
        if role in (Role.HOST, Role.NETWORK) and cell:
            found += _in_one_column(cell, role)
            bare = [word for word in with_masks(words_in(_COMMENT.split(cell)[0])) if word.is_bare][:1]
            if bare and unexplained and not (role is Role.HOST and roles.count(Role.HOST) > 1):
                raise ambiguous(unexplained[-1].text, bare[0].text)
            unexplained += bare
        elif role is Role.REMARK:
            words = with_masks(words_in(_SHORT_DATE.sub("", cell)))
            found += entries([word for word in words if word.span])
            if unexplained and any(word.is_mask for word in words):
                raise DnsurveyError("a mask stands among the remarks; head its column `mask`")
        else:
            words = words_in(cell)
            found += entries([*unexplained[-1:], *words])
            unexplained += [word for word in with_masks(words) if word.is_bare and not word.is_mask]
    return at_least_one(list(dict.fromkeys(found)), row.line)


def _in_one_column(cell: str, role: Role) -> list[Range]:
    found = _on_line(cell)
    if role is Role.NETWORK and re.fullmatch(r"\W*[\d.]+\.0\W*", cell):
        raise DnsurveyError(f"{cell.strip()} is called a network, but has no length; write it with one, such as /24")
    return found


def joined_columns(columns: list[tuple[Role, str]]) -> list[tuple[Role, str]]:
    """A start with its end, and an address with its mask or length, each become one cell."""

    def first(*roles: Role) -> int | None:
        return next((index for index, (role, cell) in enumerate(columns) if role in roles and cell), None)

    def is_a_length(cell: str) -> bool:
        return bool(re.fullmatch(r"/?\d{1,3}([.,]0+)?", cell))

    # "From" and "to" may also head dates, and "prefix" or "CIDR" a length.
    columns = [
        (Role.MASK if role is Role.NETWORK and is_a_length(cell) else role, cell)
        if role not in (Role.START, Role.END) or is_like_address(cell) or is_a_length(cell)
        else (Role.UNKNOWN, cell)
        for role, cell in columns
    ]
    for second_role, sign in ((Role.END, "-"), (Role.MASK, "/")):
        start, second = first(Role.START) or first(Role.START, Role.NETWORK, Role.HOST), first(second_role)
        if start is None and second is not None:
            start = next((index for index, (_, cell) in enumerate(columns[:second]) if _is_address_cell(cell)), None)
        if start is not None and second is not None:
            addition = re.sub(r"^/?(\d+)[.,]0+$|^/", r"\1", columns[second][1])
            if "/" in columns[start][1] or "-" in columns[start][1]:  # said twice, so both readings are blocked
                columns.append(columns[start])
            text = re.split("[/-]", columns[start][1])[0] + sign + addition
            parse_listed(text)
            columns[start], columns[second] = (Role.HOST, text), (Role.REMARK, "")
    if (lone := first(Role.START, Role.END, Role.MASK)) is not None and columns[lone][0] is not Role.START:
        raise DnsurveyError(f"{quoted(columns[lone][1])} has no address that it belongs to")
    if lone is not None and Role.END not in (role for role, _ in columns) and "/" not in columns[lone][1]:
        raise DnsurveyError(f"the range that starts at {columns[lone][1]} has no end; for one address, repeat it")
    return [(Role.HOST if role is Role.START else role, cell) for role, cell in columns]
