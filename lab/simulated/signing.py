"""Signs the lab's zones, rightly or in one of the ways that go wrong in practice."""

import time
from typing import Any

import dns.dnssec
import dns.rdataset
import dns.zone
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from dns.dnssectypes import Algorithm
from dns.rdatatype import DNSKEY, RRSIG, RdataType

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


def _spoil(zone: dns.zone.Zone, kind: RdataType, manner: str, key: tuple[Any, Any]) -> None:
    for name, good in list(zone.iterate_rdatasets(RRSIG, kind)):
        zone.delete_rdataset(name, RRSIG, kind)
        signature: Any = good[0]
        if manner == "expired":
            began, ended = time.time() - 50 * _DAY, time.time() - 10 * _DAY
            signature = dns.dnssec.sign(zone.find_rrset(name, kind), key[0], signature.signer, key[1], began, ended)
        elif manner == "wrong":
            signature = signature.replace(signature=signature.signature[::-1])
        if manner != "missing":
            zone.replace_rdataset(name, dns.rdataset.from_rdata(good.ttl, signature))


def sign(zone: dns.zone.Zone, manner: str, spoiled: RdataType = DNSKEY) -> str:
    """Signs the zone and returns its DS line.

    `manner` is one of VALID, "wrong-ds" or "no-ds"; or the signatures on one type are "expired", "wrong" or "missing".
    """
    assert zone.origin is not None
    key = _key(manner)
    dns.dnssec.sign_zone(zone, keys=[key], inception=time.time() - 10 * _DAY, expiration=time.time() + 30 * _DAY)
    if manner in ("expired", "wrong", "missing"):
        _spoil(zone, spoiled, manner, key)
    published = _key(manner)[1] if manner == "wrong-ds" else key[1]
    return (
        "" if manner == "no-ds" else f"{zone.origin} 300 IN DS {dns.dnssec.make_ds(zone.origin, published, 'SHA256')}\n"
    )
