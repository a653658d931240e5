"""What a file gives when it is read as one kind of input."""

import itertools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ..protocol.address_set import AddressSet
from .account import Account, Unused
from .anchors import read_root_hints, read_trust_anchors
from .as_tables.reader import read_as_table
from .operators import operator_ranges
from .opt_outs import read_ranges
from .ranges import Range, parse_range, range_text
from .targets import ipv4_targets
from .top_list import read_top_list

T = TypeVar("T")

_SHOWN = 10


@dataclass(frozen=True)
class Inspection:
    form: str
    entries: int
    ipv4_addresses: int
    ipv6_entries: int
    columns: list[str]
    first_entries: list[str]
    unused: list[Unused]


def inspect_file(path: Path, kind: str, skip_invalid: bool = False) -> Inspection:
    """By the reader that the commands use, so it refuses what they would."""
    account = Account(path)
    if kind == "top-list":
        listed = read_top_list(path, skip_invalid=skip_invalid, account=account)
        return _inspection(account, listed.ranks.items(), lambda entry: f"{entry[1]} {entry[0]}")
    if kind == "anchors":
        anchors = read_trust_anchors(path, account)
        return _inspection(
            account, [f"{zone} {r.rdtype.name} {r}"[:70] for zone in anchors for r in anchors[zone]], str
        )
    if kind == "as-table":
        table = read_as_table(path, account=account)
        spans = [route.span for route in table.routes]
        return _inspection(
            account, table.routes, lambda r: f"{range_text(r.span)} {table.owners[r.owner].label}", spans
        )
    if kind == "hints":
        spans = list(map(parse_range, read_root_hints(path, account)))
    elif kind == "targets":
        spans = list(ipv4_targets(account))
    elif kind == "operators":
        spans = operator_ranges(path, account)
    else:
        spans = [span for _, span in read_ranges(path, account=account)]
    return _inspection(account, spans, range_text, spans)


def _inspection(
    account: Account, entries: Collection[T], as_text: Callable[[T], str], spans: Collection[Range] = ()
) -> Inspection:
    return Inspection(
        form=account.form,
        entries=len(entries),
        ipv4_addresses=len(AddressSet.of(span[1:] for span in spans if span.bits == 32)),
        ipv6_entries=sum(span.bits != 32 for span in spans),
        columns=list(filter(None, account.columns)),
        first_entries=list(map(as_text, itertools.islice(entries, _SHOWN))),
        unused=account.unused,
    )
