"""From the steps of a resolution to a client's response."""

import random
import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

import dns.exception
import dns.name
import dns.renderer
from dns.rdataclass import IN
from dns.rdatatype import AAAA, RRSIG, SOA, A, RdataType

from ...protocol.wire import EDNS_SIZE, NOERROR, RA, SERVFAIL, TC, Message
from ...recursion.steps import Step

_MAX_MESSAGE = 65535
_OPT_SIZE = 11
_TO_THE_QUESTION = 0xC00C
_FAMILIES = {A: socket.AF_INET, AAAA: socket.AF_INET6}


class ResponseBody(NamedTuple):
    """A response less its question, so that it fits any query for the same name, whatever its letter case."""

    rcode: int
    records: bytes = b""
    answers: int = 0
    authorities: int = 0

    def to(self, query: Message, tcp: bool, options: bytes = b"") -> bytes:
        """The reply to this query, truncated if it does not fit."""
        wire = query.reply(self.rcode, RA, self.records, self.answers, self.authorities, 0, options)
        limit = _MAX_MESSAGE if tcp else min(query.udp_limit(), EDNS_SIZE)
        return wire if len(wire) <= limit else query.reply(self.rcode, RA | TC, options=options)


FAILED = ResponseBody(SERVFAIL)


def _addresses(step: Step, kind: RdataType, family: socket.AddressFamily) -> ResponseBody:
    """The commonest answer, as dnspython would write it in ten times as long."""
    packed = [socket.inet_pton(family, record.address) for record in step.records[0]]
    random.shuffle(packed)
    head = struct.pack("!3HIH", _TO_THE_QUESTION, kind, IN, step.ttl, len(packed[0]))
    return ResponseBody(NOERROR, b"".join(head + address for address in packed), answers=len(packed))


def rendered(name: dns.name.Name, kind: RdataType, steps: Sequence[Step], dnssec: bool) -> ResponseBody:
    """The answer that a resolution's steps make, with their DNSSEC records if `dnssec`."""
    (step, *further), family = steps, _FAMILIES.get(kind)
    if family and not (further or step.proof) and [rrset.rdtype for rrset in step.records] == [kind]:
        return _addresses(step, kind, family)
    renderer = dns.renderer.Renderer(id=0, max_size=_MAX_MESSAGE - _OPT_SIZE)
    renderer.add_question(name, kind)
    start = renderer.output.tell()
    answer = [(r, step) for step in steps for r in step.records if dnssec or r.rdtype != RRSIG or kind == RRSIG]
    authority = [(r, step) for step in steps for r in step.proof if dnssec or r.rdtype == SOA]
    try:
        for section, rrsets in ((dns.renderer.ANSWER, answer), (dns.renderer.AUTHORITY, authority)):
            for rrset, step in rrsets:
                aged = rrset.to_rdataset()
                aged.ttl = step.ttl
                renderer.add_rdataset(section, rrset.name, aged)
    except dns.exception.TooBig:
        return FAILED
    _, answers, authorities, _ = renderer.counts
    return ResponseBody(steps[-1].rcode, renderer.get_wire()[start:], answers, authorities)
