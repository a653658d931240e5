"""Signs the lab's zones, rightly or in one of the ways that go wrong in practice."""

import time
from typing import Any

import dns.dnssec
import dns.rdataset
import dns.zone
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from dns.dnssectypes import Algorithm
from dns.rdatatype import DNSKEY, RRSIG

VALID = ("rsa", "ecdsa", "ed25519")
_DAY = 86_400


def _key(manner: str) -> tuple[Any, Any]:
    if manner == "rsa":
        private, algorithm = rsa.generate_private_key(65537, 2048), Algorithm.RSASHA256
    elif manner == "ed25519":
        private, algorithm = ed25519.Ed25519PrivateKey.generate(), Algorithm.ED25519
    else:
        private, algorithm = ec.generate_private_key(ec.SECP256R1()), Algorithm.ECDSAP256SHA256
    return private, dns.dnssec.make_dnskey(private.public_key(), algorithm, flags=257)


def sign(zone: dns.zone.Zone, manner: str) -> str:
    """Signs the zone and returns its DS line. `manner` is one of VALID, "expired", "wrong", "wrong-ds" or "no-ds"."""
    assert zone.origin is not None
    key = _key(manner)
    ends = time.time() + (-10 if manner == "expired" else 30) * _DAY
    dns.dnssec.sign_zone(zone, keys=[key], inception=ends - 40 * _DAY, expiration=ends)
    if manner == "wrong":
        good: Any = zone.find_rdataset(zone.origin, RRSIG, DNSKEY)
        damaged = next(record.replace(signature=record.signature[::-1]) for record in good)
        zone.replace_rdataset(zone.origin, dns.rdataset.from_rdata(good.ttl, damaged))
    published = _key(manner)[1] if manner == "wrong-ds" else key[1]
    return (
        "" if manner == "no-ds" else f"{zone.origin} 300 IN DS {dns.dnssec.make_ds(zone.origin, published, 'SHA256')}\n"
    )
