"""Address-to-AS tables: iptoasn (v4, v6, combined, u32), pyasn's IPASN, and CAIDA's pfx2as."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyasn.pyasn_radix import Radix  # pyright: ignore[reportMissingImports]

from ..base.errors import DnsurveyError, InputError, quoted
from ..protocol.addresses import ipv4_text, unpack
from .address_lists import Range, parse_range
from .text import Rows, readable

_STARTS_LIKE_ADDRESS = re.compile(r"\d+(\.\d+){2}|[0-9a-f]*:[0-9a-f]*:|\d+$", re.I)
_ORIGINS = re.compile(r"\{?(AS)?\d{1,10}([_, ]+\d{1,10})*\}?", re.I | re.A)


class Owner(NamedTuple):
    """An AS, with its country and description where the table gives them."""

    asn: int
    country: str | None
    name: str | None

    @property
    def label(self) -> str:
        return f"AS{self.asn} {self.name or ''}".strip() if self.asn else "unrouted"

    @property
    def organisation(self) -> str:
        """The description without the AS's own handle, which most rows start with."""
        handle, _, rest = (self.name or f"AS{self.asn}").partition(" ")
        return (rest.removeprefix("- ") if rest and handle.isupper() else self.name or handle).casefold()


class Route(NamedTuple):
    """One row of a table: addresses, and the ASes that announce them."""

    span: Range
    origins: tuple[int, ...]
    owner: int  # an index into AsTable.owners


UNROUTED = Owner(0, None, None)


@dataclass(frozen=True)
class AsTable:
    """Which AS each address belongs to."""

    path: Path
    flattened: bool  # iptoasn holds ranges; the others hold announcements
    routes: list[Route]  # without AS 0
    owners: list[Owner]  # the first is UNROUTED

    @cached_property
    def _tree(self) -> Any:
        tree = Radix()
        # iptoasn's IPv6 rows can nest. Added last, the narrowest wins.
        for route in sorted(self.routes, key=lambda route: route.span.first - route.span.last):
            for first, length in prefixes_of(route.span):
                tree.add(unpack(first.to_bytes(route.span.bits // 8)), length).asn = route.owner
        return tree

    def owner_index(self, address: str) -> int:
        """The index in `owners` of the narrowest route's AS; 0 for an unrouted address."""
        node = self._tree.search_best(address)
        return node.asn if node else 0

    def owner_indices(self, addresses: NDArray[np.uint32]) -> NDArray[np.uint32]:
        """`owner_index` for millions of IPv4 addresses, with one look-up for each stretch between route boundaries."""
        spans = [route.span for route in self.routes if route.span.bits == 32]
        edges = np.unique([0, *(span.first for span in spans), *((span.last + 1) % 2**32 for span in spans)])
        stretch = edges.astype(np.uint32).searchsorted(addresses, "right") - 1
        found = np.zeros(len(edges), np.uint32)
        used = np.flatnonzero(np.bincount(stretch, minlength=len(edges)))
        found[used] = [self.owner_index(ipv4_text(edge)) for edge in edges[used].tolist()]
        return found[stretch]


def prefixes_of(span: Range) -> Iterator[tuple[int, int]]:
    """The fewest prefixes that cover a range. ipaddress does this too, ten times slower."""
    first = span.first
    while first <= span.last:
        size = min(first & -first or 1 << span.bits, 1 << (span.last - first + 1).bit_length() - 1)
        yield first, span.bits + 1 - size.bit_length()
        first += size


def _is_data(fields: list[str]) -> bool:
    return bool(fields and _STARTS_LIKE_ADDRESS.match(fields[0]))


def _origins(text: str) -> tuple[int, ...]:
    if not _ORIGINS.fullmatch(text):
        raise DnsurveyError(f"{quoted(text)} is not an AS number")
    return (int(text),) if text.isdigit() else tuple(map(int, re.findall(r"\d+", text)))


def _origin(text: str) -> tuple[int, ...]:
    """Where one AS is due, a comma is a spreadsheet's thousands separator."""
    if len(origins := _origins(text)) > 1:
        raise DnsurveyError(f"{quoted(text)} is not one AS number")
    return origins


def _parse(fields: list[str]) -> tuple[Range, tuple[int, ...], list[str] | None]:
    """A row's addresses, its origins and, for iptoasn alone, its remaining fields."""
    if len(fields) >= 2 and "/" in fields[0]:
        origins = ",".join(fields[1:])
        return parse_range(fields[0]), (_origins if "{" in origins else _origin)(origins), None
    if len(fields) < 3:
        raise DnsurveyError("expected a row of an iptoasn, IPASN or pfx2as table")
    if fields[0].isdecimal():
        numbers = [int(field) for field in fields[:2] if field.isdecimal() and len(field) <= 10]
        if len(numbers) != 2 or not numbers[0] <= numbers[1] < 2**32:
            raise DnsurveyError(f"{quoted(fields[0])} to {quoted(fields[1])} is not a range of IPv4 numbers")
        return Range(32, *numbers), _origin(fields[2]), fields[3:]
    if fields[1].isdigit():
        return parse_range(f"{fields[0]}/{fields[1]}"), _origins(",".join(fields[2:])), None
    return parse_range(f"{fields[0]}-{fields[1]}"), _origin(fields[2]), fields[3:]


def read_as_table(path: Path) -> AsTable:
    routes = []
    owners = {UNROUTED: 0}
    flattened = None
    for number, fields in Rows(path, _is_data, comments="#;"):
        try:
            span, origins, details = _parse(fields)
            if flattened == (details is None):
                raise DnsurveyError("the file mixes ranges with announced prefixes")
        except DnsurveyError as error:
            raise InputError(path, str(error), number) from None
        flattened = details is not None
        if origins[0]:
            country = readable(details[0]).upper() if details and len(details[0]) == 2 else None
            name = readable(" ".join(details[1:])) if details else None
            owner = owners.setdefault(Owner(origins[0], country, name or None), len(owners))
            routes.append(Route(span, origins, owner))
    return AsTable(path, bool(flattened), routes, list(owners))
