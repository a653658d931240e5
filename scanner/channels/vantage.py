"""Watches our own network, so that its faults are not put down to the servers.

Whenever an address family has been quiet for one timeout, servers are asked again what they answered before.
If none answers, the network is down, and what was measured across that time is measured anew.
"""

import asyncio
import logging
import socket
import time
from collections.abc import Sequence

import dns.name
from dns.rdatatype import SOA, A

from ...base.errors import DnsurveyError, IncompleteError
from ...protocol.addresses import family_of
from ...transport.client import Client, Failure, NoAnswerError, Query

log = logging.getLogger(__name__)

OUTAGE_PATIENCE = 600.0
_WITNESSES = 3
_LABELS = {socket.AF_INET: "IPv4", socket.AF_INET6: "IPv6"}


class Vantage:
    """Whether our own network is up, for each address family."""

    def __init__(self, client: Client) -> None:
        self.outages = 0
        self._client = client
        self._witnesses: dict[socket.AddressFamily, dict[str, Query]] = {family: {} for family in _LABELS}
        self._roots: dict[str, Query] = {}  # those that answered at the start
        self._down: set[socket.AddressFamily] = set()
        self._up = asyncio.Event()
        self._up.set()
        client.on_answer = self._saw

    def _saw(self, address: str, query: Query) -> None:
        witnesses = self._witnesses[family_of(address)]
        # An A query might come between the two of a double query, so it serves only while there are few others.
        if query.kind != A or (address not in witnesses and len(witnesses) < _WITNESSES):
            witnesses.pop(address, None)
            witnesses[address] = query
            if len(witnesses) > _WITNESSES:
                del witnesses[next(iter(witnesses))]

    def _witnesses_of(self, family: socket.AddressFamily) -> dict[str, Query]:
        """Empty if there is just one ordinary server, whose silence may well be its own."""
        roots = {address: query for address, query in self._roots.items() if family_of(address) == family}
        return self._witnesses[family] | roots if roots or len(self._witnesses[family]) > 1 else {}

    async def survey(self, roots: Sequence[str], tries: int) -> None:
        """Learns which families, and whether TCP, work from here."""
        query = Query(dns.name.root, SOA)
        some = [address for family in _LABELS for address in [a for a in roots if family_of(a) == family][:_WITNESSES]]
        asks = [ask(address, query, tries) for address in some for ask in (self._client.udp, self._client.tcp)]
        results = await asyncio.gather(*asks, return_exceptions=True)
        if all(isinstance(result, NoAnswerError) and result.failure is Failure.BLOCKED for result in results):
            raise DnsurveyError("every root server's address is blocked; a private root needs --allow-reserved")
        self._roots = {address: query for witnesses in self._witnesses.values() for address in witnesses}
        if not self._roots:
            raise IncompleteError(f"no root server answers (tried {', '.join(some)}); check the network")

    async def watch(self, family: socket.AddressFamily) -> None:
        """Notes each outage of the family, until cancelled. One that lasts raises IncompleteError."""
        since = 0.0
        while True:
            await asyncio.sleep(self._client.timeout / 4)
            quiet = time.monotonic() - self._client.last_answer.get(family, float("inf")) > self._client.timeout
            witnesses = self._witnesses_of(family)
            if quiet := quiet and bool(witnesses):
                asks = [self._client.udp(a, query._replace(hurried=False), 2) for a, query in witnesses.items()]
                began = time.monotonic()
                await asyncio.gather(*asks, return_exceptions=True)
                quiet = self._client.last_answer[family] < began
            if quiet and family not in self._down:
                log.warning("%s seems to be down here; waiting for it", _LABELS[family])
                self.outages, since = self.outages + 1, time.monotonic()
                self._down.add(family)
                self._up.clear()
            elif quiet and time.monotonic() - since > OUTAGE_PATIENCE:
                raise IncompleteError(f"{_LABELS[family]} stayed down; continue with --resume when it is back")
            elif not quiet and family in self._down:
                log.info("%s is back", _LABELS[family])
                self._down.discard(family)
                if not self._down:
                    self._up.set()

    async def ready(self) -> int:
        """Waits out any outage, and returns how many there have been."""
        await self._up.wait()
        return self.outages

    async def held_since(self, outages: int) -> bool:
        """After a failure: whether the network was up all along. Waits for the next sign either way."""
        now = time.monotonic()
        watched = list(filter(self._witnesses_of, _LABELS))
        while self.outages == outages and any(self._client.last_answer[family] < now for family in watched):
            await asyncio.sleep(self._client.timeout / 10)
        return self.outages == outages
