"""What the headings of a list of addresses hint at, and how such a list's rows are told from its titles."""

import functools
import re
from enum import Enum, auto

from .ranges import ADDRESS, HOST_NAME, is_like_address
from .records import Dialect, Heading, commonest_delimiter, heading_in
from .text import split

# A title must not be a mistyped address, a host's name, an AS, an address written as one number, or a length.
NO_TITLE = re.compile(
    r"\w\.\w|\d\.|:[:*]|:[\da-f]{1,4}:.*:|\bASN?\s?\d|\d{7}|\d/\d+\s*$|^\W*\d+\W*$"
    r"|(mask|length|len|bits|size|prefix|cidr)[\s:=/]+\d+\W*$",
    re.I,
)


class Role(Enum):
    START = auto()
    END = auto()
    MASK = auto()  # or a prefix length
    SIZE = auto()
    NETWORK = auto()
    HOST = auto()
    VERSION = auto()  # of software, which may look like an address
    REMARK = auto()
    UNKNOWN = auto()


_OF_AN_ADDRESS = r"(range|ip|ipv[46]|addr|address)*"
_START, _END = "start|first|from|begin|low|min", "end|last|to|stop|high|max"
_ROLES = {
    Role.START: rf"{_OF_AN_ADDRESS}({_START}){_OF_AN_ADDRESS}",
    Role.END: rf"{_OF_AN_ADDRESS}({_END}){_OF_AN_ADDRESS}",
    Role.MASK: r"(net|subnet|network|wildcard)?mask(len|length|bits)?|wildcard|(prefix|cidr)?(len|length|bits)",
    Role.SIZE: r"(block|range|net|network|subnet)?size"
    r"|(num|numberof|total)(ips|addresses|hosts)|(ip|address|host)count",
    Role.NETWORK: r"(ip|ipv[46]|address|cidr)?(net|network|subnet|prefix|cidr|range|block|netblock)(s|es)?",
    Role.HOST: r"iprequest|queriedip"
    r"|(saddr|host|target|resolver|(name|dns)?server|(ip|ipv[46])(addr|address)?|addr|address)(s|es)?\d*",
    Role.VERSION: r".*(?<!con)version",
    Role.REMARK: r".*(date|time|when|added|since|note|comment|remark|reason|name|who|org|contact|mail|ticket|port).*"
    r"|id|no|nr|asn?|asnumber|year|by",
}


@functools.lru_cache(4096)
def role_of(name: str) -> Role:
    plain = re.sub(r"[\W_]", "", name[:100])
    role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, plain)), Role.UNKNOWN)
    # "Org prefix length" is no remark, although it is too free a wording to act on.
    return Role.UNKNOWN if role is Role.REMARK and re.search("mask|len|bits|size|prefix|cidr|subnet", plain) else role


@functools.lru_cache(4096)
def roles_of(names: tuple[str, ...]) -> tuple[Role, ...]:
    """Two headings that differ only as "Org start IP" and "Org end IP" do are a start and an end."""
    roles = list(map(role_of, names))
    starts, ends = (
        {re.sub(rf"(?<![a-z])({words})(?![a-z])", "\0", name, count=1): at for at, name in enumerate(names)}
        for words in (_START, _END)
    )
    for shared in starts.keys() & ends.keys():
        if "\0" in shared and not {Role.START, Role.END} & set(roles) and not re.search("seen|date|time|login", shared):
            roles[starts[shared]], roles[ends[shared]] = Role.START, Role.END
    return tuple(roles)


def is_address_cell(cell: str) -> bool:
    return len(words := cell.strip(' "').split()) == 1 and is_like_address(words[0]) and "#" not in cell


def is_entry(cell: str) -> bool:
    """As `is_address_cell`, but a range or a mask may have spaces in it."""
    words = cell.split() if "." in cell or ":" in cell else []
    return 0 < len(words) <= 3 and is_like_address(words[0]) and (len(words) == 1 or not words[-1].isalpha())


def _heading(line: str, row: str) -> Heading | None:
    """None for a title. A line is a heading if it names a column that we know, or stands above the row cell by cell."""
    delimiter = commonest_delimiter(line)
    if delimiter is None and role_of(line.lower()) is not Role.UNKNOWN:
        delimiter = ","  # one name, though perhaps of several words
    heading = heading_in(line, delimiter)
    roles = set(roles_of(heading.names))
    if delimiter is None and len(heading.names) > len(row.split()) > 1:  # some name has several words
        return None
    is_known = Role.UNKNOWN not in roles or (delimiter and roles - {Role.UNKNOWN, Role.REMARK, Role.VERSION})
    is_as_wide = (
        delimiter
        and sum(map(bool, heading.names)) > 1
        and len(split(row, delimiter)) <= len(heading.names) <= row.count(delimiter) + 1
    )
    return heading if is_known or is_as_wide else None


def _is_row(line: str) -> bool:
    """One word in lower case that names no column may be a host's name."""
    cells = split(line, commonest_delimiter(line) or ",")
    if len(cells) > 1 and any(re.search(r"(?<![a-z])(ip|addr|address)(?![a-z])", cell, re.I) for cell in cells):
        cells = [cell for cell in cells if not re.fullmatch(r"(dns|ip|id|udp|tcp|frame)\.[a-z_.]+", cell, re.I)]
    if any(NO_TITLE.search(cell) or HOST_NAME.fullmatch(cell) for cell in cells) or not re.search(r"[^\W\d]", line):
        return True
    return re.fullmatch(r"[a-z\d-]+", line.strip()) is not None and role_of(line) is Role.UNKNOWN


def _is_comment(line: str, heading: Heading | None) -> bool:
    """A row may also start with a ticket's number, or with an empty cell."""
    if heading and len(heading.names) > 1:
        cells = split(line, heading.delimiter)
        starts_empty = not cells[0] and line.count(";") < len(heading.names)
        if starts_empty or roles_of(heading.names)[0] not in (Role.START, Role.NETWORK, Role.HOST):
            return not any(map(is_entry, cells[1:]))
    if line.lstrip(' \t"').startswith(";") and line.count(";") > 1:
        return not (any(map(is_address_cell, line.split(";"))) or (not _is_row(line) and _heading(line, "")))
    return True


ADDRESS_LIST = Dialect(_is_row, ADDRESS, ("#", ";", "//"), _is_comment, _heading)
