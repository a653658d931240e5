"""Reads AS tables of any kind, going by their content."""

import itertools
import logging
from collections.abc import Iterator
from pathlib import Path

from ...base.errors import InputError
from ..account import Account
from ..columns import refuse_a_choice
from ..text import Peeked
from ..words import as_unicode
from .disputes import addresses_in_dispute
from .mrt import is_mrt, mrt_entries
from .table import UNROUTED, AsTable, Entry, Owner, Route
from .text import text_entries

log = logging.getLogger(__name__)


def read_as_table(*paths: Path, account: Account | None = None) -> AsTable:
    """Several files make one table, such as one for IPv4 and one for IPv6.

    What is left out goes into `account`, which is for one file, or without one into the log.
    """
    routes, unrouted, owners, flattened = [], [], {UNROUTED: 0}, False
    files: list[tuple[Path, list[Route]]] = []
    for path in paths:
        own, routes_before, unrouted_before = account or Account(path), len(routes), len(unrouted)
        for span, origins, is_announced, country, name in _entries(own):
            flattened |= not is_announced
            owner = Owner(origins[0], country, name if origins[0] else None)
            (routes if origins[0] else unrouted).append(Route(span, origins, owners.setdefault(owner, len(owners))))
        if len(routes) == routes_before:
            raise InputError(path, "no row gives an AS number; if a column holds them, name it with --column")
        if account is None:
            own.log()
        files.append((path, unrouted[unrouted_before:] + routes[routes_before:]))
    for (earlier, one), (later, other) in itertools.combinations(files, 2):
        _warn_of_disagreement(earlier, one, later, other)
    table = AsTable(", ".join(as_unicode(path.name) for path in paths), flattened, routes, unrouted, list(owners))
    if table.missing_family:
        log.info("%s has no IPv%d rows", table.name, table.missing_family)
    return table


def _warn_of_disagreement(earlier: Path, one: list[Route], later: Path, other: list[Route]) -> None:
    ipv4, ipv6 = (addresses_in_dispute(one, other, bits) for bits in (32, 128))
    counts = [f"{ipv4:,} IPv4 addresses"] * bool(ipv4) + [f"{ipv6:,} IPv6 addresses"] * bool(ipv6)
    if counts:
        rule = "the narrower row wins, and of equal rows the later file's"
        log.warning("%s and %s disagree on the AS of %s; %s", earlier, later, " and ".join(counts), rule)


def _entries(account: Account) -> Iterator[Entry]:
    content = Peeked(account.path)
    if content.is_text and not is_mrt(content.start):
        return text_entries(account, content)
    refuse_a_choice(account.path)
    if is_mrt(content.start):
        account.form = "MRT dump"
        return mrt_entries(account, content)
    from .maxmind import maxmind_entries

    account.form = "MaxMind DB"
    return maxmind_entries(account.path, content)
