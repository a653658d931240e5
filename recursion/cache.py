"""Answers and delegations. Glue lives inside its delegation, so it can never be served as an answer."""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from dns.name import Name
from dns.rdatatype import RdataType

from ..base.expiring import Expiring
from ..protocol.addresses import family_of
from ..protocol.known_names import ROOT
from .steps import Cut, Step

_UNIT = 256  # bytes of a response that weigh as much as one more entry


class _Delegation(NamedTuple):
    expires: float
    cut: Cut  # in use: the zone's own word, once it has given one
    referral: Cut  # the parent's word


def ancestors(name: Name) -> Iterator[Name]:
    """From the name itself up to the root."""
    yield name
    while len(name) > 1:
        name = name.parent()
        yield name


def _renewed(old: frozenset[str], new: frozenset[str]) -> frozenset[str]:
    """A response may carry a server's addresses of one family alone."""
    families = set(map(family_of, new))
    return new | {address for address in old if family_of(address) not in families}


class Cache:
    """Steps and delegations. An expired one stays until pushed out, as long-term stability compares against it."""

    def __init__(self, root_addresses: list[str], capacity: int, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self._root = Cut(ROOT, {ROOT: frozenset(root_addresses)}, 0)
        self._steps: Expiring[tuple[Name, RdataType], tuple[float, Step]] = Expiring(capacity)
        self._cuts: Expiring[Name, _Delegation] = Expiring(capacity)

    def __len__(self) -> int:
        return len(self._steps) + len(self._cuts)

    def empty_copy(self, capacity: int) -> "Cache":
        """A new cache with the same root servers and clock."""
        return Cache(list(self._root.servers[ROOT]), capacity, self.clock)

    def step(self, name: Name, kind: RdataType) -> Step | None:
        """The unexpired step, with the TTL that it has left."""
        entry = self._steps.get((name, kind), 0)
        if entry is None or (left := entry[0] - self.clock()) <= 0:
            return None
        return entry[1]._replace(ttl=int(left))

    def last_step(self, name: Name, kind: RdataType) -> Step | None:
        """The step that was stored last, even if it has expired."""
        entry = self._steps.get((name, kind), 0)
        return entry and entry[1]

    def put_step(self, name: Name, kind: RdataType, step: Step) -> None:
        self._steps.put((name, kind), (self.clock() + step.ttl, step), math.inf, 1 + step.size // _UNIT)

    def closest_cut(self, name: Name) -> Cut:
        """The deepest unexpired delegation at or above the name; failing that, the root."""
        now = self.clock()
        entries = (self._cuts.get(zone, 0) for zone in ancestors(name))
        return next((entry.cut for entry in entries if entry and entry.expires > now), self._root)

    def last_referral(self, zone: Name) -> Cut | None:
        """The parent's latest delegation of the zone, even if it has expired."""
        entry = self._cuts.get(zone, 0)
        return entry and entry.referral

    def referral(self, zone: Name) -> Cut | None:
        """The parent's unexpired delegation of the zone."""
        entry = self._cuts.get(zone, 0)
        return entry.referral if entry and entry.expires > self.clock() else None

    def parents_glue(self, server: Name) -> frozenset[str]:
        """The addresses that came for the server with the delegations of the zones that it lies in."""
        referrals = filter(None, map(self.referral, ancestors(server)))
        return frozenset().union(*(referral.servers.get(server, ()) for referral in referrals))

    def put_referral(self, cut: Cut) -> None:
        self._put_cut(self.clock() + cut.ttl, cut, cut)

    def put_own_word(self, cut: Cut) -> None:
        """Stores a zone's own NS set. It outranks the parent's (RFC 2181 section 5.4.1), but cannot outlive it."""
        if entry := self._cuts.get(cut.zone, 0):
            expires, known, referral = entry
            servers = {name: _renewed(known.servers.get(name, glue), glue) for name, glue in cut.servers.items()}
            # New names with no address might be reachable only through the old ones.
            if any(servers.values()) and servers != known.servers:
                self._put_cut(min(expires, self.clock() + cut.ttl), known._replace(servers=servers), referral)

    def _put_cut(self, expires: float, cut: Cut, referral: Cut) -> None:
        self._cuts.put(
            cut.zone, _Delegation(expires, cut, referral), math.inf, 1 + sum(map(len, cut.servers.values())) // 8
        )
