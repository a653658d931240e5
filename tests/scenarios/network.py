"""A scenario's servers, in memory."""

import hashlib
from dataclasses import replace

import dns.dnssec
import dns.flags
import dns.message
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from dns.rdatatype import DS, NS, RRSIG

from dnsurvey.protocol.addresses import family_of
from dnsurvey.protocol.wire import Message
from dnsurvey.recursion import signatures, validator
from dnsurvey.recursion.steps import covered
from dnsurvey.transport.client import Client, Failure, NoAnswerError, _same_question

from .rpl import Entry


class Network(Client):
    """Stands in below `Client.udp` and `Client.tcp`, so retries and fall-backs are the product's own."""

    def __init__(self, scenario, strict):
        super().__init__(timeout=0.001)
        self.scenario, self.strict, self.step, self.unscripted, self.log = scenario, strict, 0, [], []

    async def _udp_once(self, address, query):
        if reply := self._reply(address, query, False):
            return reply
        raise TimeoutError

    async def over_stream(self, server, query, tls=False):
        if reply := self._reply(server.address, query, True):
            return reply
        raise NoAnswerError(Failure.SILENT)

    def _entry(self, entries, query, tcp):
        entry = next((e for e in entries if e.matches(query.name, query.kind, tcp)), None)
        if self.strict:
            return entry
        referral = entry or next((e for e in entries if e.delegated == query.name), None)
        if query.kind == DS and referral and referral.delegated == query.name:
            made = Entry(adjust={"copy_query"}, flags={"QR", "AA"})
            for rrset in referral.sections["AUTHORITY"]:
                if covered(rrset) != NS:
                    made.sections["ANSWER" if covered(rrset) == DS else "AUTHORITY"].append(rrset)
            return made
        if entry is None and query.kind == DS:
            referrals = (e for e in entries if e.delegated and "AA" not in e.flags)
            return next((e for e in referrals if query.name.is_subdomain(e.delegated)), None)
        if entry is None or entry.delegated:
            return entry
        answer, authority, additional = entry.sections.values()
        held = {(rrset.name, rrset.rdtype) for rrset in answer}
        strays = [r for r in authority + additional if r.rdtype == RRSIG and (r.name, covered(r)) in held]
        flags = entry.flags if "RA" in entry.flags else entry.flags | {"AA"}
        return replace(entry, flags=flags, sections={**entry.sections, "ANSWER": answer + strays})

    def _reply(self, address, query, tcp):
        ranges = [r for r in self.scenario.ranges if r[0] <= self.step <= r[1] and (address in r[2] or not r[2])]
        entry = self._entry([entry for found in ranges for entry in found[3]], query, tcp)
        asked = f"{query.name} {query.kind.name} @{address}"
        self.log.append(f"{asked}: {entry and ' '.join(sorted(entry.flags))}")
        if entry is None and ranges:
            self.unscripted.append(asked)
        if entry is None or "do_not_answer" in entry.adjust:
            return None
        message = dns.message.make_response(dns.message.from_wire(query.to_wire(0)))
        message.flags = dns.flags.from_text(" ".join(entry.flags & {"QR", "AA", "TC", "RD", "RA", "AD", "CD"}))
        message.set_rcode(entry.rcode)
        if entry.question is None and "copy_query" not in entry.adjust:
            message.question = []
        message.answer, message.authority, message.additional = map(list, entry.sections.values())
        wire = message.to_wire(max_size=65535, want_shuffle=False)
        if not _same_question(Message(query.to_wire(0)), Message(wire)):
            return None
        self.working.add(family_of(address))
        return self._read(Message(query.to_wire(0)), Message(wire), query, 0.001)


def allow_dsa(patch):
    """Most of Unbound's scenarios are signed with 512-bit DSA, in DER. dnsurvey rightly calls that unknown."""
    plain = dns.dnssec.validate_rrsig

    def validate(rrset, signature, ring, now):
        if signature.algorithm not in (3, 6):
            return plain(rrset, signature, ring, now=now)
        key, raw = next(iter(ring.values()))[0].key, signature.signature
        size = 64 + 8 * key[0]
        q, (p, g, y) = int.from_bytes(key[1:21]), (int.from_bytes(key[21 + n * size :][:size]) for n in range(3))
        r, s = (int.from_bytes(raw[1:21]), int.from_bytes(raw[21:])) if len(raw) == 41 else decode_dss_signature(raw)
        digest = int.from_bytes(hashlib.sha1(dns.dnssec._make_rrsig_signature_data(rrset, signature)).digest())
        w = pow(s, -1, q)
        if pow(g, digest * w % q, p) * pow(y, r * w % q, p) % p % q != r:
            raise dns.dnssec.ValidationFailure
        return None

    patch.setattr(dns.dnssec, "validate_rrsig", validate)
    for module in (signatures, validator):
        patch.setattr(module, "ALGORITHMS", signatures.ALGORITHMS | {3, 6})
