"""What one response says about one question, once all that its server may not speak for is removed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rrset
from dns.name import Name
from dns.rdataclass import IN
from dns.rdatatype import AAAA, ANY, CNAME, DNAME, DS, NS, NSEC, NSEC3, RRSIG, SOA, A, RdataType
from dns.rrset import RRset

MAX_TTL = 86_400
MAX_NEGATIVE_TTL = 3_600
MAX_SERVERS = 20  # of a zone; each may cost look-ups


class ResolutionError(Exception):
    """Why a question has no answer, in a few words. `cut` is the last delegation reached."""

    def __init__(self, reason: str, cut: "Cut | None" = None) -> None:
        super().__init__(reason)
        self.reason, self.cut = reason, cut


class LameError(Exception):
    """The server answered, but not as an authority for the zone."""


class Outcome(Enum):
    """The kind of thing that a response says about a question."""

    ANSWER = auto()
    ALIAS = auto()
    NODATA = auto()
    NXDOMAIN = auto()
    REFERRAL = auto()


@dataclass(frozen=True, slots=True)
class Cut:
    """A delegation: a zone and its servers."""

    zone: Name
    servers: Mapping[Name, frozenset[str]]  # with their glue, if any
    ttl: int


@dataclass(frozen=True, slots=True)
class Step:
    """What one response says about one question."""

    outcome: Outcome
    zone: Name  # that the asked server was trusted for
    ttl: int
    records: tuple[RRset, ...] = ()  # with their signatures
    proof: tuple[RRset, ...] = ()  # SOA, NSEC and NSEC3, with theirs
    target: Name | None = None  # of an alias
    cut: Cut | None = None  # of a referral; in an answer, the zone's own word on its servers
    size: int = 0

    @property
    def content(self) -> object:
        """What the step says, apart from order, letter case, TTLs and signatures."""
        if self.outcome is Outcome.REFERRAL and self.cut:
            return self.cut.zone, self.cut.servers
        return self.outcome, {(r.name, r.rdtype): frozenset(r) for r in self.records if r.rdtype != RRSIG}

    @property
    def soa_owner(self) -> Name | None:
        return next((rrset.name for rrset in self.proof if rrset.rdtype == SOA), None)


def first(rrset: RRset) -> Any:
    """The set's first record, untyped so that its fields can be read."""
    return rrset[0]


def covered(rrset: RRset) -> RdataType:
    """The set's type; for signatures, the type that they cover."""
    return rrset.covers if rrset.rdtype == RRSIG else rrset.rdtype


def addresses_in(records: Iterable[RRset]) -> frozenset[str]:
    return frozenset(record.address for rrset in records if rrset.rdtype in (A, AAAA) for record in rrset)


def _ttl(records: Iterable[RRset], most: int = MAX_TTL) -> int:
    return min(most, *(rrset.ttl for rrset in records))


def _cut(servers: RRset, additional: list[RRset]) -> Cut:
    names = sorted(record.target for record in servers)[:MAX_SERVERS]
    glue = {name: addresses_in(rrset for rrset in additional if rrset.name == name) for name in names}
    return Cut(servers.name, glue, _ttl([servers]))


def _alias(answer: list[RRset], name: Name) -> tuple[tuple[RRset, ...], Name] | None:
    for rrset in answer:
        if rrset.rdtype == DNAME and name != rrset.name and name.is_subdomain(rrset.name):
            try:
                target = name.relativize(rrset.name) + first(rrset).target
            except dns.name.NameTooLong:
                raise ResolutionError("a DNAME makes the name too long") from None
            # The server's own CNAME is unsigned, so it is made again (RFC 6672 section 3.4).
            signed = [other for other in answer if other.name == rrset.name and covered(other) == DNAME]
            return (*signed, dns.rrset.from_text(name, rrset.ttl, IN, CNAME, target.to_text())), target
    own = tuple(rrset for rrset in answer if rrset.name == name and covered(rrset) == CNAME)
    return next(((own, first(rrset).target) for rrset in own if rrset.rdtype == CNAME), None)


def read_step(
    response: dns.message.Message, name: Name, kind: RdataType, zone: Name, size: int = 0, recursive: bool = False
) -> Step:
    """What a server of `zone` says. Of an alias chain, only the first link: the next may lie in another's zone."""
    rcode = response.rcode()
    if rcode not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
        raise LameError(dns.rcode.to_text(rcode))
    answer, authority, additional = (
        [rrset for rrset in section if rrset and rrset.rdclass == IN and rrset.name.is_subdomain(zone)]
        for section in (response.answer, response.authority, response.additional)
    )
    authoritative = bool(response.flags & (dns.flags.RA if recursive else dns.flags.AA))
    servers = next((r for r in authority if r.rdtype == NS and name.is_subdomain(r.name)), None)
    denials = tuple(rrset for rrset in authority if covered(rrset) in (NSEC, NSEC3))
    soa = tuple(rrset for rrset in authority if covered(rrset) == SOA and name.is_subdomain(rrset.name))

    records = tuple(r for r in answer if r.name == name and (kind in (ANY, r.rdtype) or covered(r) == kind))
    alias = _alias(answer, name)
    if not (records or alias or soa or recursive) and servers and servers.name != zone and rcode == dns.rcode.NOERROR:
        if kind == DS and servers.name == name:
            raise LameError("a referral for a DS record")
        cut = _cut(servers, additional)
        return Step(Outcome.REFERRAL, zone, cut.ttl, cut=cut, size=size)
    if not authoritative:
        raise LameError("no recursion" if recursive else "not authoritative")
    own_cut = _cut(servers, additional) if servers and servers.name == zone else None
    if alias and not (records and kind in (CNAME, ANY, RRSIG, NSEC)):
        return Step(Outcome.ALIAS, zone, _ttl(alias[0]), alias[0], denials, alias[1], own_cut, size)
    if records:
        records = alias[0] if alias and kind == CNAME else records
        return Step(Outcome.ANSWER, zone, _ttl(records), records, denials, None, own_cut, size)
    # Without an SOA, a denial may not be cached (RFC 2308 section 5).
    ttl = min(
        (_ttl([rrset], min(MAX_NEGATIVE_TTL, first(rrset).minimum)) for rrset in soa if rrset.rdtype == SOA), default=0
    )
    return Step(Outcome.NXDOMAIN if rcode else Outcome.NODATA, zone, ttl, (), soa + denials, size=size)
