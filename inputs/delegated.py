"""The files in which the regional registries list the addresses that they have delegated."""

import re

from ..base.errors import DnsurveyError
from .ranges import Range, parse_range

# Registry, country, type, start and size. The size of an IPv4 row is a count, and of an IPv6 row a prefix length.
_ROW = re.compile(r"^[a-z]+\|[A-Z*]*\|(asn|ipv4|ipv6)\|([^|]+)\|(\d{1,10})\|", re.M)
_VERSION = re.compile(r"[\d.]+\|[a-z]+\|\d+\|.*")


def is_delegated(opening: str) -> bool:
    return _ROW.search(opening) is not None


def delegated_ranges(line: str) -> list[Range] | None:
    """No range for the version line, a summary or a row of AS numbers. None for a line of another form."""
    if not (found := _ROW.match(line)):
        return [] if _VERSION.fullmatch(line) else None
    kind, start, size = found.groups()
    if kind == "asn" or start == "*":
        return []
    if kind == "ipv6":
        return [parse_range(f"{start}/{size}")]
    first = parse_range(start).first
    if not first < first + int(size) <= 2**32:
        raise DnsurveyError(f"there are no {int(size):,} addresses from {start} on")
    return [Range(32, first, first + int(size) - 1)]
