"""Finds a name's zone, and every address of every server that its parent or the zone itself lists."""

import asyncio
from dataclasses import dataclass

from dns.name import Name
from dns.rdatatype import NS

from ...recursion.iterator import Finder
from ...recursion.steps import MAX_SERVERS, Outcome, ResolutionError


@dataclass(frozen=True)
class Location:
    """A name's zone, and the servers that the zone or its parent lists."""

    zone: Name
    servers: dict[str, Name]  # by address
    ns_differ: bool | None  # None unless both sets were seen
    unresolved: int  # servers with no address


async def _zone_of(finder: Finder, name: Name) -> tuple[Name, set[Name]]:
    """With the zone's own NS set, which is empty if no server gives it."""
    try:
        step = await finder.step(name, NS)
    except ResolutionError as error:
        # The parent's list is still worth a try: a server may fail for NS alone.
        if error.cut and error.cut.zone == name:
            return name, set()
        raise
    if step.outcome is Outcome.NXDOMAIN:
        raise ResolutionError("no such domain")
    if step.outcome is Outcome.ANSWER:
        return name, {record.target for rrset in step.records if rrset.rdtype == NS for record in rrset}
    if name in (step.zone, step.soa_owner):
        return name, set()
    # An alias comes with no SOA. Its parent may be an empty name, which some servers deny outright.
    enclosing = step.soa_owner or name.parent()
    try:
        return await _zone_of(finder, enclosing)
    except ResolutionError:
        if step.zone in (enclosing, Name([b""])):
            raise
        return await _zone_of(finder, step.zone)


async def locate(finder: Finder, name: Name) -> Location:
    zone, own = await _zone_of(finder, name)
    referral = finder.cache.last_referral(zone)
    glue = referral.servers if referral else {}
    names = sorted(own | set(glue))[: 2 * MAX_SERVERS]

    async def addresses(server: Name) -> frozenset[str] | ResolutionError:
        known = glue.get(server, frozenset())
        try:
            return known | await finder.addresses(server)
        except ResolutionError as error:
            return known or error

    found = await asyncio.gather(*map(addresses, names))
    servers = {
        address: server
        for server, result in zip(names, found, strict=True)
        if isinstance(result, frozenset)
        for address in sorted(result)
    }
    errors = [result for result in found if isinstance(result, ResolutionError)]
    if not servers:
        raise errors[0] if errors else ResolutionError("no server has an address")
    unresolved = len(errors) + sum(not result for result in found)
    return Location(zone, servers, own != set(glue) if own and glue else None, unresolved)
