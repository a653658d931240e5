"""A guarded zone's name servers, as its backend lists them."""

import asyncio
from collections.abc import Collection

import dns.name
from dns.name import Name
from dns.rdatatype import AAAA, NS, A, RdataType
from dns.rrset import RRset

from ...protocol.addresses import Endpoint, family_of
from ...recursion.steps import addresses_in
from ...transport.client import Client, NoAnswerError, Query

Servers = dict[Name, frozenset[str]]  # no addresses where the backend knows none


async def name_servers(backend: Endpoint, zone: str, timeout: float) -> Servers | None:
    """None if the backend does not give them."""
    client = Client(timeout=timeout, port=backend.port)

    async def records(name: Name, kind: RdataType) -> list[RRset]:
        try:
            return (await client.ask(backend.address, Query(name, kind))).message.answer
        except NoAnswerError:
            return []

    async def addresses(name: Name) -> frozenset[str]:
        return addresses_in([*await records(name, A), *await records(name, AAAA)])

    found = await records(dns.name.from_text(zone), NS)
    names = sorted({record.target.canonicalize() for rrset in found if rrset.rdtype == NS for record in rrset})
    return dict(zip(names, await asyncio.gather(*map(addresses, names)), strict=True)) or None


def others_among(servers: Servers, own_addresses: Collection[str]) -> list[str]:
    """The names that lead, or may lead, to another machine. A zone with one machine has none, whatever its address."""
    addresses = frozenset().union(*servers.values())
    is_one_machine = len(addresses) == len(set(map(family_of, addresses))) and (
        len(servers) == 1 or all(servers.values())
    )
    if is_one_machine and len(set(servers.values())) == 1:
        return []
    return [str(name) for name, own in servers.items() if not (own and own <= set(own_addresses))]
