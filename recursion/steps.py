"""What one response says about one question, once all that its server may not speak for is removed."""

from collections.abc import Iterable, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import dns.message
import dns.name
import dns.rcode
import dns.rrset
from dns.name import Name
from dns.rcode import NOERROR, NXDOMAIN, YXDOMAIN
from dns.rdataclass import IN
from dns.rdatatype import AAAA, ANY, CNAME, DNAME, DS, NS, NSEC, NSEC3, RRSIG, SOA, A, RdataType
from dns.rrset import RRset

from ..protocol.addresses import unmapped
from ..protocol.wire import AA, RA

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


class RecursionOfferedError(LameError):
    """The server answered as a resolver does, so it may give more when asked to recurse."""


class StepKind(Enum):
    """The kind of thing that a response says about a question."""

    ANSWER = auto()
    ALIAS = auto()
    NODATA = auto()
    NXDOMAIN = auto()
    REFERRAL = auto()
    YXDOMAIN = auto()  # a DNAME would make the name too long (RFC 6672 section 2.2)


class Cut(NamedTuple):
    """A delegation: a zone and its servers."""

    zone: Name
    servers: Mapping[Name, frozenset[str]]  # with their glue, if any
    ttl: int
    signed: bool = False  # the referral had a DS record


class Step(NamedTuple):
    """What one response says about one question."""

    outcome: StepKind
    zone: Name  # that the asked server was trusted for
    ttl: int
    records: tuple[RRset, ...] = ()  # with their signatures
    proof: tuple[RRset, ...] = ()  # SOA, NSEC and NSEC3, with theirs
    target: Name | None = None  # of an alias
    cut: Cut | None = None  # of a referral; in an answer, the zone's own word on its servers
    size: int = 0
    doubtful: bool = False  # a denial that another server may do better than: it is empty, or lacks AA
    server: str | None = None  # the address that gave it

    @property
    def rcode(self) -> dns.rcode.Rcode:
        codes = {StepKind.NXDOMAIN: dns.rcode.NXDOMAIN, StepKind.YXDOMAIN: dns.rcode.YXDOMAIN}
        return codes.get(self.outcome, dns.rcode.NOERROR)

    @property
    def signer(self) -> Name | None:
        """The zone that the step's first signature names, unverified."""
        return next((first(rrset).signer for rrset in self.records + self.proof if rrset.rdtype == RRSIG), None)

    @property
    def content(self) -> object:
        """What the step says, apart from order, letter case, TTLs and signatures."""
        if self.outcome is StepKind.REFERRAL and self.cut:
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
    return frozenset(unmapped(record.address) for rrset in records if rrset.rdtype in (A, AAAA) for record in rrset)


def _ttl(records: Iterable[RRset], most: int = MAX_TTL) -> int:
    return min(most, *(rrset.ttl for rrset in records))


def _cut(servers: RRset, additional: list[RRset], signed: bool = False) -> Cut:
    names = sorted(record.target for record in servers)[:MAX_SERVERS]
    glue = {name: addresses_in(rrset for rrset in additional if rrset.name == name) for name in names}
    return Cut(servers.name, glue, _ttl([servers]), signed)


class _Sections(NamedTuple):
    """A response's records within the zone that its server is trusted for."""

    answer: list[RRset]
    authority: list[RRset]
    additional: list[RRset]


class _Alias(NamedTuple):
    records: tuple[RRset, ...]
    target: Name | None  # None if it would be too long


def alias_in(answer: Sequence[RRset], name: Name) -> _Alias | None:
    for rrset in answer:
        if rrset.rdtype == DNAME and name != rrset.name and name.is_subdomain(rrset.name):
            signed = tuple(other for other in answer if other.name == rrset.name and covered(other) == DNAME)
            try:
                target = name.relativize(rrset.name) + first(rrset).target
            except dns.name.NameTooLong:
                return _Alias(signed, None)
            # The server's own CNAME is unsigned, so it is made again (RFC 6672 section 3.4).
            return _Alias((*signed, dns.rrset.from_text(name, rrset.ttl, IN, CNAME, target.to_text())), target)
    own = tuple(rrset for rrset in answer if rrset.name == name and covered(rrset) == CNAME)
    return next((_Alias(own, first(rrset).target) for rrset in own if rrset.rdtype == CNAME), None)


def read_step(
    response: dns.message.Message, name: Name, kind: RdataType, zone: Name, size: int = 0, recursive: bool = False
) -> Step:
    """What a server of `zone` says. Of an alias chain, only the first link: the next may lie in another's zone."""
    rcode, flags = response.rcode(), int(response.flags)
    sections = _Sections(
        *(
            [rrset for rrset in section if rrset and rrset.rdclass == IN and rrset.name.is_subdomain(zone)]
            for section in response.sections[1:]
        )
    )
    alias = alias_in(sections.answer, name)
    if rcode not in (NOERROR, NXDOMAIN) and not (rcode == YXDOMAIN and alias and not alias.target):
        raise LameError(dns.rcode.to_text(rcode))
    records = tuple(r for r in sections.answer if r.name == name and (kind in (ANY, r.rdtype) or covered(r) == kind))
    if recursive and not flags & RA:
        raise LameError("no recursion")
    if not recursive and rcode == NOERROR and (cut := _referral(sections, name, kind, zone, bool(flags & AA))):
        if kind == DS and cut.zone == name:
            raise LameError("a referral for a DS record")
        return Step(StepKind.REFERRAL, zone, cut.ttl, cut=cut, size=size)
    if not recursive and flags & RA and not flags & AA:
        raise RecursionOfferedError("not authoritative")
    denials = tuple(rrset for rrset in sections.authority if covered(rrset) in (NSEC, NSEC3))
    if not (records or alias):
        return _denial(response, sections, denials, name, zone, size, bool(recursive or flags & AA))
    servers = next((rrset for rrset in sections.authority if rrset.rdtype == NS and rrset.name == zone), None)
    own_cut = _cut(servers, sections.additional) if servers and flags & AA else None
    if alias and not (records and kind in (CNAME, ANY, RRSIG, NSEC)):
        outcome = StepKind.ALIAS if alias.target else StepKind.YXDOMAIN
        return Step(outcome, zone, _ttl(alias.records), alias.records, denials, alias.target, own_cut, size)
    records = alias.records if alias and kind == CNAME else records
    return Step(StepKind.ANSWER, zone, _ttl(records), records, denials, None, own_cut, size)


def _referral(sections: _Sections, name: Name, kind: RdataType, zone: Name, is_authoritative: bool) -> Cut | None:
    """Without AA, an answer beside a delegation is only the parent's glue, and an NS answer is the delegation."""
    has_soa = any(rrset.rdtype == SOA and name.is_subdomain(rrset.name) for rrset in sections.authority)
    has_answer = any(r.name == name or (r.rdtype == DNAME and name.is_subdomain(r.name)) for r in sections.answer)
    if has_soa or (has_answer and (is_authoritative or kind == DS)):
        return None
    for rrset in sections.authority + (sections.answer if kind in (NS, ANY) else []):
        if rrset.rdtype == NS and rrset.name != zone and name.is_subdomain(rrset.name):
            signed = any(other.rdtype == DS and other.name == rrset.name for other in sections.authority)
            return _cut(rrset, sections.additional, signed)
    return None


def _denial(
    response: dns.message.Message,
    sections: _Sections,
    denials: tuple[RRset, ...],
    name: Name,
    zone: Name,
    size: int,
    is_authoritative: bool,
) -> Step:
    soa = tuple(rrset for rrset in sections.authority if covered(rrset) == SOA and name.is_subdomain(rrset.name))
    is_absent = response.rcode() == NXDOMAIN
    if not (soa or is_absent):
        is_upward = any(r.rdtype == NS and r.name != zone and zone.is_subdomain(r.name) for r in response.authority)
        if is_upward or not is_authoritative:
            raise LameError("a referral upward" if is_upward else "not authoritative")
    # Some servers deny a name that has names below it, while their own NSEC record shows those (RFC 8020).
    is_absent &= not any(
        r.rdtype == NSEC and first(r).next != name and first(r).next.is_subdomain(name) for r in denials
    )
    # Without an SOA, a denial may not be cached (RFC 2308 section 5).
    ttl = min(
        (_ttl([rrset], min(MAX_NEGATIVE_TTL, first(rrset).minimum)) for rrset in soa if rrset.rdtype == SOA), default=0
    )
    doubtful = not (is_authoritative and (is_absent or response.authority))
    return Step(
        StepKind.NXDOMAIN if is_absent else StepKind.NODATA, zone, ttl, (), soa + denials, size=size, doubtful=doubtful
    )
