"""An AS table in memory, whatever file it came from."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyasn.pyasn_radix import Radix  # pyright: ignore[reportMissingImports]

from ...protocol.addresses import ipv4_text, unpack
from ..ranges import Range, prefixes_of
from .organisations import organisation_in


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
        return organisation_in(self.name) if self.name else f"as{self.asn}"


class Entry(NamedTuple):
    """One row of a file."""

    span: Range
    origins: tuple[int, ...]  # the commonest first; AS 0 is unrouted
    is_announced: bool  # as it stands in the routing table, and not cut into ranges that never overlap
    country: str | None = None
    name: str | None = None


class Route(NamedTuple):
    """Addresses, and the ASes that announce them."""

    span: Range
    origins: tuple[int, ...]
    owner: int  # an index into AsTable.owners


UNROUTED = Owner(0, None, None)


@dataclass(frozen=True)
class AsTable:
    """Which AS each address belongs to."""

    name: str
    flattened: bool  # it holds ranges, and not announcements
    routes: list[Route]
    unrouted: list[Route]  # the rows of AS 0
    owners: list[Owner]  # the first is UNROUTED

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the rows in force, whatever their order and whatever the files' names, forms and packing."""
        in_force = {route.span: route for route in self.unrouted + self.routes}
        owners = [ascii(owner[1:]) for owner in self.owners]
        rows = (f"{tuple(span)}{origins}{owners[owner]}\n" for span, origins, owner in sorted(in_force.values()))
        return hashlib.sha256("".join(rows).encode()).hexdigest()

    @cached_property
    def has_countries(self) -> bool:
        return any(owner.country for owner in self.owners)

    @cached_property
    def has_names(self) -> bool:
        return any(owner.name for owner in self.owners)

    @cached_property
    def missing_family(self) -> int | None:
        """4 or 6, if it has no row of that version."""
        present = {route.span.bits for route in self.routes}
        return next((version for version, bits in ((6, 128), (4, 32)) if bits not in present), None)

    @cached_property
    def _tree(self) -> Any:
        tree = Radix()
        # iptoasn's IPv6 rows can nest. Added last, the narrowest wins.
        for route in sorted(self.unrouted + self.routes, key=lambda route: route.span.first - route.span.last):
            for first, length in prefixes_of(route.span):
                tree.add(unpack(first.to_bytes(route.span.bits // 8)), length).asn = route.owner
        return tree

    def owner_index(self, address: str) -> int:
        """The index in `owners` of the narrowest route's AS; 0 for an unrouted address."""
        node = self._tree.search_best(address)
        return node.asn if node else 0

    @cached_property
    def _ipv4_edges(self) -> NDArray[np.uint32]:
        spans = [route.span for route in self.routes + self.unrouted if route.span.bits == 32]
        edges = np.unique([0, *(span.first for span in spans), *((span.last + 1) % 2**32 for span in spans)])
        return edges.astype(np.uint32)

    def owner_indices(self, addresses: NDArray[np.uint32]) -> NDArray[np.uint32]:
        """`owner_index` for millions of IPv4 addresses, with one look-up for each stretch between route boundaries."""
        edges = self._ipv4_edges
        stretch = edges.searchsorted(addresses, "right") - 1
        found = np.zeros(len(edges), np.uint32)
        used = np.flatnonzero(np.bincount(stretch, minlength=len(edges)))
        found[used] = [self.owner_index(ipv4_text(edge)) for edge in edges[used].tolist()]
        return found[stretch]
