"""Reads AS tables of any kind, going by their content."""

import logging
from collections.abc import Iterator
from pathlib import Path

from ...base.errors import InputError
from ..text import Peeked
from .mrt import is_mrt, mrt_entries
from .table import UNROUTED, AsTable, Entry, Owner, Route
from .text import text_entries

log = logging.getLogger(__name__)


def read_as_table(*paths: Path) -> AsTable:
    """Several files make one table, such as one for IPv4 and one for IPv6."""
    routes, unrouted, owners, flattened = [], [], {UNROUTED: 0}, False
    for path in paths:
        before = len(routes)
        for span, origins, is_announced, country, name in _entries(path):
            flattened |= not is_announced
            owner = Owner(origins[0], country, name if origins[0] else None)
            (routes if origins[0] else unrouted).append(Route(span, origins, owners.setdefault(owner, len(owners))))
        if len(routes) == before:
            raise InputError(path, "no row gives an AS number")
    table = AsTable(", ".join(path.name for path in paths), flattened, routes, unrouted, list(owners))
    if table.missing_family:
        log.info("%s has no IPv%d rows", table.name, table.missing_family)
    return table


def _entries(path: Path) -> Iterator[Entry]:
    content = Peeked(path)
    if is_mrt(content.start):
        return mrt_entries(path, content)
    if content.is_text:
        return text_entries(path, content)
    from .maxmind import maxmind_entries

    return maxmind_entries(path, content)
