"""Watches our own network, so that its faults are not put down to the servers.

Each address family has a `Path`. Its checks ask the root, and other servers, again what they have answered before.
"""

import asyncio
import contextlib
import itertools
import logging
import socket
import time
from collections.abc import Sequence

import dns.name
from dns.rdatatype import SOA, A

from ...base.errors import IncompleteError
from ...protocol.addresses import family_of
from ...recursion.joined import Joined
from ...transport.client import Client, NoAnswerError, Query
from ..engine.path import Path, State

log = logging.getLogger(__name__)

OUTAGE_PATIENCE = 600.0
_WITNESSES = 3
_LABELS = {socket.AF_INET: "IPv4", socket.AF_INET6: "IPv6"}


class Vantage:
    """Whether our own network is up."""

    def __init__(self, client: Client) -> None:
        self.outages = 0
        self._client = client
        self._paths = {family: Path(State.UNKNOWN, time.monotonic(), patience=client.timeout) for family in _LABELS}
        self._roots: dict[socket.AddressFamily, dict[str, Query]] = {family: {} for family in _LABELS}
        self._others: dict[socket.AddressFamily, dict[str, Query]] = {family: {} for family in _LABELS}
        self._checking: Joined[None] = Joined()

    async def begin(self, roots: Sequence[str], tries: int) -> None:
        """Learns which families, and whether TCP, work from here."""
        query = Query(dns.name.root, SOA)
        some = [address for family in _LABELS for address in [a for a in roots if family_of(a) == family][:_WITNESSES]]

        async def ask(address: str, tcp: bool) -> None:
            with contextlib.suppress(NoAnswerError):
                await (self._client.tcp if tcp else self._client.udp)(address, query, tries)
                if not tcp:
                    self._roots[family_of(address)][address] = query

        await asyncio.gather(*(ask(address, tcp) for address in some for tcp in (False, True)))
        if not any(self._roots.values()):
            raise IncompleteError(f"no root server answers (tried {', '.join(some)}); check the network")

    def answered(self, address: str, query: Query, sent_at: float) -> None:
        """Over UDP."""
        family = family_of(address)
        self._paths[family].answered(sent_at, time.monotonic())
        others = self._others[family]
        # An A query might come between the two of a double query, so it serves only while there are few others.
        if query.kind != A or (address not in others and len(others) < _WITNESSES):
            others.pop(address, None)
            others[address] = query._replace(hurried=False)
            if len(others) > _WITNESSES:
                del others[next(iter(others))]

    async def wait_out_outage(self, address: str) -> None:
        if not self._paths[family_of(address)].is_open:
            await self.wait_for_proof(address)

    async def wait_for_proof(self, address: str) -> None:
        """Until a query that leaves from now on has been answered, by any server of the address's family."""
        family, now = family_of(address), time.monotonic()
        path = self._paths[family]
        # The silence of a single ordinary server may well be its own.
        while (self._roots[family] or len(self._others[family]) > 1) and not (path.is_open and path.worked_at >= now):
            await self._checking.run(family, lambda: self._check_until_working(family))

    async def _check_until_working(self, family: socket.AddressFamily) -> None:
        path, tick, checks = self._paths[family], self._client.timeout / 20, set[asyncio.Task[None]]()
        witnesses = itertools.cycle((self._roots[family] | self._others[family]).items())
        has_paused = False
        path.doubt(time.monotonic())
        await asyncio.sleep(tick)  # in a busy round, the other queries settle it
        while path.state is not State.WORKING:
            path.tick(now := time.monotonic())
            if path.state is State.PAUSED and not has_paused:
                log.warning("%s seems to be down here; waiting for it", _LABELS[family])
                self.outages, has_paused = self.outages + 1, True
            if now - path.since > OUTAGE_PATIENCE:
                raise IncompleteError(f"{_LABELS[family]} stayed down; continue with --resume when it is back")
            if path.is_check_due(now):
                path.checked(now)
                checks.add(asyncio.create_task(self._check(*next(witnesses))))
            await asyncio.sleep(tick / 4)
        if has_paused:
            log.info("%s is back", _LABELS[family])

    async def _check(self, address: str, query: Query) -> None:
        sent_at = time.monotonic()
        with contextlib.suppress(NoAnswerError):
            await self._client.try_once(address, query, tcp=False)
            self._paths[family_of(address)].answered(sent_at, time.monotonic())
