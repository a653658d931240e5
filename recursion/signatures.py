"""Checks the signatures on one record set (RFC 4035 section 5.3), with bounded work."""

import struct
from collections.abc import Iterable, Sequence
from typing import Any

import dns.dnssec
import dns.exception
import dns.rrset
from dns.dnssectypes import Algorithm
from dns.rdatatype import RRSIG
from dns.rdtypes.ANY.RRSIG import RRSIG as Signature
from dns.rrset import RRset

# Those that RFC 8624 has a validator accept.
ALGORITHMS = {
    Algorithm.RSASHA1,
    Algorithm.RSASHA1NSEC3SHA1,
    Algorithm.RSASHA256,
    Algorithm.RSASHA512,
    Algorithm.ECDSAP256SHA256,
    Algorithm.ECDSAP384SHA384,
    Algorithm.ED25519,
    Algorithm.ED448,
}
UNKNOWN_ALGORITHM = "unknown algorithm"
_MAX_CHECKS = 8  # colliding key tags could otherwise cost minutes (KeyTrap)
_ZONE_KEY, _REVOKED = 0x100, 0x80


class BogusError(Exception):
    """Why signed data cannot be trusted."""


def signatures_on(rrset: RRset, section: Iterable[RRset]) -> list[Signature]:
    """The RRSIG records in `section` that cover the set."""
    found = (r for r in section if r.rdtype == RRSIG and r.covers == rrset.rdtype and r.name == rrset.name)
    return [signature for signatures in found for signature in signatures]


def key_tag(key: Any) -> int:
    """-1 for a key that is too short to have one."""
    try:
        return dns.dnssec.key_id(key)
    except IndexError:
        return -1


def is_from_wildcard(rrset: RRset, signature: Signature) -> bool:
    return signature.labels < len(rrset.name) - 1 - rrset.name.is_wild()


def verify(rrset: RRset, section: Sequence[RRset], keys: RRset, now: float) -> Signature:
    """The signature, among those in `section`, that one of the zone's `keys` made."""
    reason, checks = "no signature", 0
    tagged = [(key_tag(key), key) for key in keys if key.flags & (_ZONE_KEY | _REVOKED) == _ZONE_KEY]
    for signature in signatures_on(rrset, section):
        if signature.algorithm not in ALGORITHMS:
            reason = UNKNOWN_ALGORITHM if reason == "no signature" else reason
        elif not signature.inception <= now <= signature.expiration:
            reason = "expired signature" if now > signature.expiration else "signature not yet valid"
        else:
            reason = "wrong signature"
            is_inside = rrset.name.is_subdomain(keys.name) and signature.labels >= len(keys.name) - 1
            if signature.signer != keys.name or not is_inside:
                continue
            for key in (key for tag, key in tagged if tag == signature.key_tag):
                if (checks := checks + 1) > _MAX_CHECKS:
                    raise BogusError("too many signatures")
                try:
                    ring = {keys.name: dns.rrset.from_rdata(keys.name, 0, key)}
                    dns.dnssec.validate_rrsig(rrset, signature, ring, now=now)  # pyright: ignore[reportArgumentType]
                    return signature
                except (dns.exception.DNSException, ValueError, IndexError, OverflowError, struct.error):
                    continue
    raise BogusError(reason)
