"""The chain of trust from an anchor down to a zone's keys, and answers checked against those."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import dns.dnssec
import dns.rrset
from dns.name import Name
from dns.rdatatype import CNAME, DNAME, DNSKEY, DS, RRSIG, SOA, RdataType
from dns.rrset import RRset

from ..base.expiring import Expiring
from ..inputs.anchors import Anchors
from .denial import Denial
from .iterator import Finder
from .joined import Joined
from .signatures import ALGORITHMS, BogusError, verify
from .steps import Outcome, Step, first

_DIGESTS = (1, 2, 4)  # SHA-1, SHA-256, SHA-384
_BOGUS_SECONDS = 30
_MAX_PROOFS = 8


class Chain(StrEnum):
    """The state of a zone's chain of trust (RFC 4035 section 4.3)."""

    SECURE = "secure"
    INSECURE = "insecure"
    BOGUS = "bogus"


@dataclass(frozen=True, slots=True)
class Trust:
    """A zone's chain of trust: its keys if that is secure, and else the reason."""

    chain: Chain
    reason: str | None = None
    keys: RRset | None = None
    ttl: int = _BOGUS_SECONDS


def _vouches(anchor: Any, zone: Name, key: Any) -> bool:
    if anchor.rdtype == DNSKEY:
        return anchor == key
    if (anchor.key_tag, anchor.algorithm) != (dns.dnssec.key_id(key), key.algorithm):
        return False
    return dns.dnssec.make_ds(zone, key, anchor.digest_type, policy=dns.dnssec.allow_all_policy) == anchor


def signer_of(step: Step) -> Name | None:
    """The zone that the step's first signature names, unverified."""
    return next((first(rrset).signer for rrset in step.records + step.proof if rrset.rdtype == RRSIG), None)


class Validator:
    """Follows chains of trust. Data that cannot be fetched raises ResolutionError: it is neither secure nor bogus."""

    def __init__(self, finder: Finder, anchors: Anchors) -> None:
        self._finder, self._anchors = finder, anchors
        self._known: Expiring[Name, Trust] = Expiring(5_000)
        self._finding: Joined[Trust] = Joined()

    async def trust(self, zone: Name) -> Trust:
        trust = self._known.get(zone, self._finder.cache.clock())
        if trust is None:
            trust = await self._finding.run(zone, lambda: self._find(zone))
            self._known.put(zone, trust, self._finder.cache.clock() + trust.ttl)
        return trust

    async def _find(self, zone: Name) -> Trust:
        try:
            if zone in self._anchors:
                return await self._keys(zone, self._anchors[zone])
            if not any(zone.is_subdomain(anchor) for anchor in self._anchors):
                return Trust(Chain.INSECURE, "under no trust anchor")
            step = await self._finder.step(zone, DS)
            # A false claim here gains nothing: a name that is no delegation cannot be proven insecure.
            parent = signer_of(step) or step.soa_owner or await self._zone_above(zone, step.zone)
            if parent == zone or not zone.is_subdomain(parent):
                raise BogusError("the DS answer is not from a parent")
            above = await self.trust(parent)
            if above.keys is None:
                return Trust(above.chain, f"a parent is {above.chain}", ttl=above.ttl)
            if step.outcome is Outcome.ANSWER:
                records = _only(step.records, DS)
                verify(records, step.records, above.keys, time.time())
                return await self._keys(zone, list(records))
            denial = _denial(step.proof, above.keys)
            if not (denial.too_costly or denial.unsigned_delegation(zone)):
                raise BogusError("no DS, and no proof of that")
            return Trust(Chain.INSECURE, "no DS", ttl=step.ttl)
        except BogusError as error:
            return Trust(Chain.BOGUS, str(error))

    async def _zone_above(self, zone: Name, asked: Name) -> Name:
        """An unsigned DS does not say whose it is, and one server may answer for several zones."""
        if zone.parent() == asked:
            return asked
        step = await self._finder.step(zone.parent(), SOA)
        return zone.parent() if step.outcome is Outcome.ANSWER else step.soa_owner or asked

    async def _keys(self, zone: Name, anchors: Sequence[Any]) -> Trust:
        usable = [a for a in anchors if a.algorithm in ALGORITHMS and (a.rdtype != DS or a.digest_type in _DIGESTS)]
        if not usable:
            return Trust(Chain.INSECURE, "unknown algorithm")
        step = await self._finder.step(zone, DNSKEY)
        keys = _only(step.records, DNSKEY)
        vouched = [key for key in keys if any(_vouches(anchor, zone, key) for anchor in usable[:_MAX_PROOFS])]
        if not vouched:
            raise BogusError("no key matches the DS")
        signature = verify(keys, step.records, dns.rrset.from_rdata_list(zone, 0, vouched), time.time())
        return Trust(Chain.SECURE, None, keys, int(min(step.ttl, signature.expiration - time.time())))

    async def secure_seconds(self, step: Step, name: Name, kind: RdataType) -> int | None:
        """How long the step's signatures let it be kept; None unless it is proven right through the chain."""
        signer = signer_of(step)
        if step.outcome is Outcome.REFERRAL or signer is None or not name.is_subdomain(signer):
            return None
        if (keys := (await self.trust(signer)).keys) is None:
            return None
        try:
            return _check(step, name, kind, keys)
        except BogusError:
            return None


def _only(records: Sequence[RRset], kind: RdataType) -> RRset:
    for rrset in records:
        if rrset.rdtype == kind:
            return rrset
    raise BogusError(f"no {kind.name}")


def _denial(proof: Sequence[RRset], keys: RRset) -> Denial:
    records = [rrset for rrset in proof if rrset.rdtype != RRSIG]
    if len(records) > _MAX_PROOFS:
        raise BogusError("too many denials")
    for rrset in records:
        if verify(rrset, proof, keys, time.time()).labels < len(rrset.name) - 1 - rrset.name.is_wild():
            raise BogusError("a denial made from a wildcard")
    return Denial(keys.name, records)


def _check(step: Step, name: Name, kind: RdataType, keys: RRset) -> int | None:
    denial, now, seconds = _denial(step.proof, keys), time.time(), step.ttl
    if step.outcome is Outcome.NXDOMAIN:
        return seconds if denial.no_name(name) else None
    if step.outcome is Outcome.NODATA:
        return seconds if denial.no_type(name, kind) else None
    redirected = step.outcome is Outcome.ALIAS and any(rrset.rdtype == DNAME for rrset in step.records)
    records = [r for r in step.records if r.rdtype != RRSIG and not (redirected and r.rdtype == CNAME)]
    for rrset in records:
        signature = verify(rrset, step.records, keys, now)
        from_wildcard = signature.labels < len(rrset.name) - 1 - rrset.name.is_wild()
        if from_wildcard and not denial.no_closer_match(rrset.name, signature.labels):
            return None
        seconds = min(seconds, signature.original_ttl, int(signature.expiration - now))
    return seconds if records else None
