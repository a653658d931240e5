"""A small authoritative server on dnspython, so that the lab needs no system package."""

import bisect
from collections.abc import Iterable

import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rrset
import dns.zone
from dns.rdatatype import AAAA, CNAME, DS, NS, NSEC, RRSIG, SOA, A, RdataType


def zone_from_text(origin: str, text: str) -> dns.zone.Zone:
    return dns.zone.from_text(f"$TTL 300\n{text}", origin, relativize=False)


class Authority:
    """Answers for its zones, with referrals, aliases, wildcards and NSEC, but no DNAME or NSEC3."""

    def __init__(self, zones: Iterable[dns.zone.Zone]) -> None:
        self._zones = {zone.origin: _Zone(zone) for zone in zones}

    def answer(self, query: dns.message.Message) -> dns.message.Message:
        response = dns.message.make_response(query)
        name, kind = query.question[0].name, query.question[0].rdtype
        # A DS record lives in the parent.
        apex = name.parent() if kind == DS and name != dns.name.root else name
        while apex not in self._zones and apex != dns.name.root:
            apex = apex.parent()
        if zone := self._zones.get(apex) or self._zones.get(name):
            zone.fill(response, name, kind, bool(query.ednsflags & dns.flags.DO))
        else:
            response.set_rcode(dns.rcode.REFUSED)
        return response


class _Zone:
    def __init__(self, zone: dns.zone.Zone) -> None:
        assert zone.origin is not None
        self._nodes, self._apex = zone.nodes, zone.origin
        self._existing = {name.split(depth)[1] for name in zone for depth in range(len(self._apex), len(name) + 1)}
        self._chain = sorted(name for name in zone if self._find(name, NSEC))

    def _find(self, name: dns.name.Name, kind: RdataType, signed: bool = False) -> list[dns.rrset.RRset]:
        return [
            dns.rrset.from_rdata_list(name, found.ttl, list(found))
            for found in self._nodes.get(name, ())
            if found.rdtype == kind or (signed and found.rdtype == RRSIG and found.covers == kind)
        ]

    def _denials(self, names: Iterable[dns.name.Name], signed: bool) -> list[dns.rrset.RRset]:
        if not (signed and self._chain):
            return []
        owners = {self._chain[bisect.bisect_right(self._chain, name) - 1] for name in names}
        return [rrset for owner in owners for rrset in self._find(owner, NSEC, True)]

    def fill(self, response: dns.message.Message, name: dns.name.Name, kind: RdataType, signed: bool) -> None:
        encloser = self._apex
        for depth in range(len(self._apex) + 1, len(name) + 1):
            step = name.split(depth)[1]
            if (servers := self._find(step, NS)) and not (step == name and kind == DS):
                response.authority += servers + (self._find(step, DS, True) if signed else [])
                response.authority += [] if self._find(step, DS) else self._denials([step], signed)
                self._add_glue(response, servers[0])
                return
            encloser = step if step in self._existing else encloser
        response.flags |= dns.flags.AA
        source = name if encloser == name else dns.name.Name([b"*", *encloser])
        response.answer += self._find(source, kind, signed) or self._find(source, CNAME, signed)
        for rrset in response.answer:
            rrset.name = name
        if not response.answer:
            response.set_rcode(dns.rcode.NOERROR if source in self._existing else dns.rcode.NXDOMAIN)
            response.authority += self._find(self._apex, SOA, signed) + self._denials([name, source], signed)
        elif source != name:
            response.authority += self._denials([name], signed)
        elif response.answer[0].rdtype == NS:
            self._add_glue(response, response.answer[0])

    def _add_glue(self, response: dns.message.Message, servers: dns.rrset.RRset) -> None:
        response.additional += [found for ns in servers for kind in (A, AAAA) for found in self._find(ns.target, kind)]
