"""A list of addresses as a table: its heading, if it has one, and what each column is for."""

import logging
import re
from collections.abc import Iterator
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from ..base.errors import InputError, quoted
from .text import split

log = logging.getLogger(__name__)

_MOST_TITLES = 8
_MOST_LINES_A_ROW = 50
# A title must not be a mistyped address, a host's name, an AS or an address written as one number.
_NO_TITLE = re.compile(r"\w\.\w|\d\.|::|:[\da-f]{1,4}:.*:|\bASN?\s?\d|\d{7}|\d/\d+\s*$|^\W*\d+\W*$", re.I)


class Role(Enum):
    START = auto()
    END = auto()
    MASK = auto()  # or a prefix length
    NETWORK = auto()
    HOST = auto()
    REMARK = auto()
    UNKNOWN = auto()


_OF_AN_ADDRESS = r"(range|ip|ipv[46]|addr|address)*"
_ROLES = {
    Role.START: rf"{_OF_AN_ADDRESS}(start|first|from|begin|low|min){_OF_AN_ADDRESS}",
    Role.END: rf"{_OF_AN_ADDRESS}(end|last|to|stop|high|max){_OF_AN_ADDRESS}",
    Role.MASK: r"(net|subnet|network|wildcard)?mask(len|length|bits)?|wildcard|(prefix|cidr)?(len|length|bits)",
    Role.NETWORK: r"(ip|ipv[46])?(net|network|subnet|prefix|cidr|range|block|netblock)(s|es)?",
    Role.HOST: r"(saddr|host|target|(ip|ipv[46])(addr|address)?|addr|address)(s|es)?\d*",
    Role.REMARK: r".*(date|time|when|added|since|note|comment|remark|reason|name|who|org|contact|mail|ticket|port).*"
    r"|id|no|nr|asn?|year|by",
}


class Heading(NamedTuple):
    names: list[str]  # in lower case
    roles: list[Role]
    delimiter: str | None


class Row(NamedTuple):
    number: int
    line: str
    heading: Heading | None

    def cells(self) -> list[str]:
        """As many as the heading has, or more."""
        assert self.heading
        cells = split(self.line, self.heading.delimiter)
        return cells + [""] * (len(self.heading.names) - len(cells))


def _role(name: str) -> Role:
    plain = re.sub(r"[\W_]", "", name)
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, plain)), Role.UNKNOWN)


def _heading(line: str) -> Heading | None:
    """None for a title, which names no column."""
    delimiter = max("\t;,|", key=line.count) if re.search(r"[\t;,|]", line) else None
    if delimiter is None and _role(line.lower()) is not Role.UNKNOWN:
        delimiter = ","  # one name, though perhaps of several words
    names = [name.lower() for name in split(line, delimiter)]
    roles = list(map(_role, names))
    is_heading = Role.UNKNOWN not in roles or (delimiter and set(roles) - {Role.UNKNOWN, Role.REMARK})
    return Heading(names, roles, delimiter) if is_heading else None


def _is_title_or_heading(line: str) -> bool:
    """One word in lower case that names no column may be a host's name."""
    is_text = not _NO_TITLE.search(line) and re.search(r"[^\W\d]", line)
    return bool(is_text and (_heading(line) or not re.fullmatch(r"[a-z\d-]+", line.strip())))


def is_comment(line: str) -> bool:
    """A spreadsheet may have put the comment in quotes."""
    return bool(re.match(r'\s*"?\s*(#|;|//)', line))


def rows_of(path: Path, numbered: Iterator[tuple[int, str]]) -> Iterator[Row]:
    """The lines below any titles and heading, comments included. A quoted cell may run over several."""
    heading, heading_line, titles, has_begun = None, None, 0, False
    for number, line in numbered:
        if not line.strip(" \t,;|\"'") or line == heading_line:  # files joined end to end repeat their heading
            continue
        is_a_sheets = line.startswith(";") and line.count(";") > 1 and _heading(line)
        if not has_begun and (is_a_sheets or not is_comment(line)):
            if titles < _MOST_TITLES and _is_title_or_heading(line):
                log.info("%s:%d: taking %s as a heading", path, number, quoted(line))
                if found := _heading(line):
                    heading, heading_line = found, line
                titles += 1
                continue
            has_begun = True
        for _ in range(_MOST_LINES_A_ROW):
            if not (heading and line.count('"') % 2 and not is_comment(line)):
                break
            line += " " + next(numbered, (0, ""))[1]
        else:
            raise InputError(path, "a quote is opened and never closed", number)
        yield Row(number, line, heading)
    if titles and not (has_begun or heading):
        raise InputError(path, "no line holds an address, a CIDR prefix or a range", 1)
