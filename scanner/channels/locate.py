"""Finds a name's zone, and every address of every server that its parent or the zone itself lists.

Load balancers answer little but A queries. So only an A query shows that a name is absent or out of reach, and an NS
query that fails costs no more than the zone's own list of servers.
"""

import asyncio
from dataclasses import dataclass
from typing import NamedTuple

from dns.name import Name
from dns.rdatatype import NS, A

from ...protocol.channels import RATE_LIMITED
from ...recursion.cache import ancestors
from ...recursion.finder import Budget, Finder
from ...recursion.steps import MAX_SERVERS, ResolutionError, Step, StepKind


@dataclass(frozen=True)
class Location:
    """A name's zone, and the servers that the zone or its parent lists."""

    zone: Name
    servers: dict[str, Name]  # by address
    ns_differ: bool | None  # None unless both sets were seen
    unresolved: int  # servers with no address
    answers_ns: bool  # the name's NS query got an answer or a sound denial


class _EnclosingZone(NamedTuple):
    name: Name
    own_servers: frozenset[Name] = frozenset()  # empty if no server gives them


def _servers_in(step: Step) -> frozenset[Name]:
    return frozenset(record.target for rrset in step.records if rrset.rdtype == NS for record in rrset)


async def _ns_step(finder: Finder, name: Name) -> Step | None:
    try:
        return await finder.step(name, NS, Budget(hurried=True))
    except ResolutionError as error:
        if error.reason == RATE_LIMITED:
            raise
        return None


async def _zone_of(finder: Finder, name: Name, step: Step | None) -> _EnclosingZone:
    """`step` answers the name's NS query."""
    if step and step.outcome is StepKind.ANSWER:
        return _EnclosingZone(name, _servers_in(step))
    if step is None and finder.cache.referral(name):
        return _EnclosingZone(name)  # the probes will show what is wrong with its servers
    is_silent = step is None
    if step is None or step.outcome is StepKind.NXDOMAIN:
        try:
            step = await finder.step(name, A)
        except ResolutionError as error:
            if error.cut and error.cut.zone == name:
                return _EnclosingZone(name)
            raise
        if step.outcome is StepKind.NXDOMAIN:
            raise ResolutionError("no such domain")
    if name in (step.zone, step.soa_owner):
        return _EnclosingZone(name)
    # One server may hold a zone and its parent, so the zone may lie below the last referral. Names in between may be
    # empty, which some servers deny outright.
    for above in ancestors(step.zone if is_silent and len(step.zone) > 1 else step.soa_owner or name.parent()):
        found = await _ns_step(finder, above)
        if found and found.outcome is StepKind.ANSWER:
            return _EnclosingZone(above, _servers_in(found))
        if above == step.zone or (found and found.soa_owner == above):
            return _EnclosingZone(above)
    return _EnclosingZone(step.zone)


async def locate(finder: Finder, name: Name) -> Location:
    step = await _ns_step(finder, name)
    zone, own = await _zone_of(finder, name, step)
    referral = finder.cache.last_referral(zone)
    glue = referral.servers if referral else {}
    names = sorted(own | set(glue))[: 2 * MAX_SERVERS]

    async def addresses(server: Name) -> frozenset[str] | ResolutionError:
        known = glue.get(server, frozenset())
        if known and step is None and server.is_subdomain(zone):
            return known  # the same servers would be asked, and have just failed
        try:
            return known | await finder.addresses(server, hurried=bool(known))
        except ResolutionError as error:
            if error.reason == RATE_LIMITED and not known:
                raise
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
    return Location(
        zone,
        servers,
        ns_differ=own != set(glue) if own and glue else None,
        unresolved=len(errors) + sum(not result for result in found),
        answers_ns=step is not None and step.outcome is not StepKind.NXDOMAIN and (zone != name or bool(own)),
    )
