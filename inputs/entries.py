"""The ranges that one line or row of a list stands for. What could mean more than it is read as is refused."""

import functools
import itertools
import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

from ..base.errors import DnsurveyError, quoted
from .doubts import NO_SIZE, ambiguous, are_ends_of_a_prefix, could_be_a_range, may_be_a_size, starts_a_block
from .headings import Role, is_address_cell, roles_of
from .ranges import (
    Range,
    Word,
    is_like_address,
    masked,
    parse_listed,
    plain_form,
    refuse_a_range_of_prefixes,
    whole_range,
    words_in,
)

COMMENT = re.compile("#|(?<!:)//")
_DELIMITER = re.compile(r"[,;|\t]")
_SHORT_DATE = re.compile(r"(?<![\w.])\d\d?\.\d\d?\.\d\d\b(?![./])")
_MOST_COMPARED = 50  # addresses of one row; more are a list
_NO_SIZE = re.compile(rf"(.*[\W_])?({NO_SIZE})\W*")
_LENGTH = re.compile(r"/?(\d{1,3})([.,]0+)?")


class Cell(NamedTuple):
    name: str
    role: Role
    text: str


def cells_of(names: tuple[str, ...], texts: Sequence[str]) -> list[Cell]:
    """As many as the heading has, or more."""
    named = itertools.zip_longest(names, roles_of(names), texts)
    return [Cell(name or "", role or Role.UNKNOWN, text or "") for name, role, text in named]


def on_line(line: str, are_hosts: bool = False) -> list[Range]:
    """Every address on a line, up to its comment. `are_hosts`: two bare addresses there are known to be no range."""
    if (found := whole_range(line)) and not line.startswith(("0.", "255.")):
        return [found]
    if line.lstrip().startswith(";") and any(map(is_address_cell, line.split(";"))):
        raise DnsurveyError("';' starts a comment, but this looks like a table's row; give the table a heading")
    refuse_a_range_of_prefixes(line)
    kept, comment = [*COMMENT.split(line, maxsplit=1), ""][:2]
    if _DELIMITER.search(kept.rstrip()) and any(map(is_address_cell, _DELIMITER.split(comment)[1:])):
        raise DnsurveyError("'#' starts a comment, but a cell with an address follows it; give the table a heading")
    for cell in _DELIMITER.split(kept):
        _refuse_a_qualified_address(cell)
    return _listed(with_masks(words_in(kept)), are_hosts)


def _refuse_a_qualified_address(cell: str) -> None:
    """Such as "192.0.2.0 and up"."""
    words = with_masks(words_in(cell))
    if sum(word.is_bare for word in words) == 1 and words[0].is_bare and any(not word.span for word in words):
        raise DnsurveyError(
            f"{quoted(cell.strip())} may mean more than one address; write a prefix or a range, or a # before a remark"
        )


def with_masks(words: list[Word]) -> list[Word]:
    """An address and the mask after it become one word."""
    joined: list[Word] = []
    before = None
    for word in words:
        span = joined[before].span if before is not None and joined[before].is_bare else None
        if word.is_mask and before is not None and span and span.bits == 32:
            joined[before] = Word(f"{joined[before].text}/{word.text}", masked(span.first, word.text))
        else:
            before = len(joined) if word.span else before
            joined.append(word)
    return joined


def _listed(words: list[Word], are_hosts: bool = False) -> list[Range]:
    """Three or more are a list, as masscan has them. Two bare addresses could be anything."""
    found, bare = [word.span for word in words if word.span], [word for word in words if word.is_bare]
    for mask in (word for word in bare if word.is_mask):
        if len(found) > 1 or mask.text not in ("0.0.0.0", "255.255.255.255"):
            raise _stray_mask(mask.text)
    if len(bare) == 2 and not are_hosts and (len(found) == 2 or len(found) < len(words)):
        one, other = (word.span for word in bare)
        if one and other and one.bits == other.bits and one != other:
            raise ambiguous(one, other)
    after_bare = words[words.index(bare[0]) :] if bare else []
    if size := next((word.text for word in after_bare if may_be_a_size(word.text)), None):
        raise unclear_size(bare[0].text, size, "name the columns, as in `network,length` or `address,id`")
    return found


def _stray_mask(text: str) -> DnsurveyError:
    return DnsurveyError(
        f"{text} looks like a mask, but it is unclear of which address; write the two as ADDRESS/{text}, or if it is "
        f"a host, {text}/32"
    )


def unclear_size(address: str, size: str, otherwise: str) -> DnsurveyError:
    return DnsurveyError(
        f"{size} beside {address} may be a prefix length or a count; write a prefix or a range, or {otherwise}"
    )


def at_least_one(found: list[Range], text: str) -> list[Range]:
    if not found:
        raise DnsurveyError(f"{quoted(text.strip())} is not an address, a CIDR prefix or a range")
    return found


@functools.lru_cache(1024)  # dates and remarks repeat
def holds_an_address(text: str) -> bool:
    """Or something that was meant as one."""
    if not re.search(r"\d[^\w\s]|:|[/-]\d", text):
        return False
    return any(map(is_like_address, re.split(r"""[\s,;|"'()<>=]+""", _SHORT_DATE.sub("", plain_form(text)))))


def in_row(cells: list[Cell]) -> list[Range]:
    """Every address in a row whose columns are `joined`, remarks included."""
    words = [(cell, word) for cell in cells for word in _words(cell)]
    found = [word.span for _, word in words if word.span and not word.is_bare]
    bare = [(cell, word) for cell, word in words if word.is_bare]
    if len(words) > 1:
        refuse_a_range_of_prefixes(",".join(cell.text for cell in cells))
    for (cell, word), (other_cell, other) in itertools.combinations(bare[:_MOST_COMPARED], 2):
        assert word.span and other.span
        if word.is_mask or other.is_mask:
            raise _stray_mask(word.text if word.is_mask else other.text)
        if cell is not other_cell and _may_be_ends(cell, word.span, other_cell, other.span):
            are_whole_cells = (word.text, other.text) == (cell.text, other_cell.text)
            raise ambiguous(word.span, other.span, (cell.name, other_cell.name), are_whole_cells)
    for cell, word in bare[:_MOST_COMPARED]:
        if word.is_mask:
            _listed([word])
        if size := possible_size(cells, cell, word.span):
            otherwise = f"give --column {shlex.quote(cell.name)}" if cell.name else "add /32 to the address"
            raise unclear_size(word.text, size.text, f"if it is neither, {otherwise}")
    return list(dict.fromkeys(found + [word.span for _, word in bare if word.span]))


def _words(cell: Cell) -> list[Word]:
    """The cell's addresses."""
    if found := whole_range(cell.text):
        return [Word(cell.text, found)]
    if not holds_an_address(cell.text):
        return []
    if cell.role in (Role.HOST, Role.NETWORK):
        on_line(cell.text)
        return [word for word in with_masks(words_in(COMMENT.sub(" ", cell.text))) if word.span]
    words = with_masks(words_in(_SHORT_DATE.sub("", cell.text)))
    addresses = [word for word in words if word.span]
    if not any(word.is_mask for word in addresses):
        _listed(addresses if cell.role is Role.REMARK else words)
    return addresses


def _may_be_ends(cell: Cell, one: Range, other_cell: Cell, other: Range) -> bool:
    if one.bits != other.bits or one == other:
        return False
    if cell.role is other_cell.role is Role.HOST:
        are_numbered = cell.name.rstrip("0123456789") == other_cell.name.rstrip("0123456789")
        return are_ends_of_a_prefix(one, other, 4) if are_numbered else could_be_a_range(one, other)
    return could_be_a_range(one, other) or Role.REMARK not in (cell.role, other_cell.role)


def possible_size(cells: list[Cell], own: Cell, address: Range | None) -> Cell | None:
    """A number in the row that may say how far a bare address reaches."""
    assert address
    at = cells.index(own)
    for index, cell in enumerate(cells):
        number = cell.text.partition(" ")[0]
        if _NO_SIZE.fullmatch(cell.name) or not number[:1].isdigit() or number in ("0", "1"):
            continue
        is_next = cell.role is not Role.REMARK and (index == at + 1 or (index > at and own.role is not Role.HOST))
        if (
            (cell.role is Role.SIZE and number.isdigit())
            or (is_next and may_be_a_size(number))
            or starts_a_block(address, number)
        ):
            return cell
    return None


def joined(cells: list[Cell]) -> list[Cell]:
    """A start with its end, and an address with its mask or length, each become one cell."""
    cells = [cell._replace(role=role) if (role := role_by_value(cell)) is not cell.role else cell for cell in cells]
    roles = {cell.role for cell in cells}
    if not roles & {Role.START, Role.END, Role.MASK}:
        return cells

    def first(*wanted: Role) -> int | None:
        return next((at for at, cell in enumerate(cells) if cell.role in wanted and cell.text), None)

    while (second := first(Role.END, Role.MASK)) is not None:
        starts, is_a_mask = _starts(cells), cells[second].role is Role.MASK
        length = _LENGTH.fullmatch(cells[second].text)
        if not starts or (len(starts) > 1 and cells[starts[0]].role is not Role.START):
            if is_a_mask and not length:
                raise _stray_mask(cells[second].text)
            raise DnsurveyError(f"it is unclear which address {quoted(cells[second].text)} belongs to; give --column")
        start = cells[starts[0]]
        if "/" in start.text or "-" in start.text:  # said twice, so both readings count
            cells.append(start)
        text = _first_of(start) + "-/"[is_a_mask] + (length[1] if length else cells[second].text)
        parse_listed(text)
        cells[starts[0]], cells[second] = Cell(start.name, Role.HOST, text), Cell(cells[second].name, Role.REMARK, "")
    if (lone := first(Role.START)) is not None and Role.END not in roles and not re.search("[/-]", cells[lone].text):
        advice = f"write it as FIRST-LAST, or give --column {quoted(cells[lone].name)} for single addresses"
        raise DnsurveyError(f"the range that starts at {cells[lone].text} has no end; {advice}")
    return [cell._replace(role=Role.HOST) if cell.role is Role.START else cell for cell in cells]


def _first_of(cell: Cell) -> str:
    return re.split("[/-]", cell.text)[0].strip("' ")


def _starts(cells: list[Cell]) -> list[int]:
    """The columns that an end or a mask could belong to: those of the most telling heading, one for each address."""
    addresses = [at for at, cell in enumerate(cells) if is_address_cell(cell.text)]
    addresses = [at for at in addresses if cells[at].role not in (Role.END, Role.MASK)]
    for roles in ((Role.START,), (Role.NETWORK, Role.HOST)):
        if found := [at for at in addresses if cells[at].role in roles]:
            addresses = found
            break
    shortest_last = sorted(addresses, key=lambda at: -len(cells[at].text))
    return sorted({_first_of(cells[at]): at for at in shortest_last}.values())


def role_by_value(cell: Cell) -> Role:
    """The value overrules the heading: "from" and "to" may head dates, "prefix" a length, and "subnet" a mask."""
    role, text = cell.role, cell.text
    if role is not Role.START and role is not Role.END and text.startswith(("255.", "0.", "/")):
        is_mask = text.count(".") == 3 and whole_range(text) and not re.search("[/-]", text)
        if (is_mask and text not in ("0.0.0.0", "255.255.255.255")) or (text[0] == "/" and _LENGTH.fullmatch(text)):
            return Role.MASK
    if role is Role.NETWORK:
        return Role.MASK if _LENGTH.fullmatch(text) else role
    if role in (Role.START, Role.END) and text:
        return role if is_like_address(text) or _LENGTH.fullmatch(text) else Role.UNKNOWN
    return role
