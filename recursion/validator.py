"""The chain of trust from an anchor down to a zone's keys, and answers checked against those."""

import itertools
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import dns.dnssec
import dns.rrset
from dns.name import Name
from dns.rdatatype import CNAME, DNAME, DNSKEY, DS, NS, NSEC, NSEC3, RRSIG, SOA, RdataType
from dns.rrset import RRset

from ..base.errors import DnsurveyError, IncompleteError
from ..base.expiring import Expiring
from ..inputs.anchors import Anchors
from .cache import ancestors
from .denial import MAX_ITERATIONS, Denial
from .finder import Budget, Finder
from .joined import Joined
from .signatures import ALGORITHMS, BogusError, is_from_wildcard, key_tag, verify
from .steps import ResolutionError, Step, StepKind, first

_SHA1, _SHA256, _SHA384 = 1, 2, 4
_NO_KEY = "no key matches the DS"
_BOGUS_SECONDS = 30
_MAX_PROOFS = 8
_SERVERS_TRIED = 3
_NEVER_FROM_WILDCARDS = (DNAME, DS, NS, NSEC, SOA)  # RFC 4592 section 4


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


def _usable(anchors: Sequence[Any]) -> set[Any]:
    """Of DS or DNSKEY records. SHA-1 digests are ignored beside stronger ones (RFC 4509 section 3)."""
    known = [anchor for anchor in anchors if anchor.algorithm in ALGORITHMS]
    strong = [ds for ds in known if ds.rdtype == DS and ds.digest_type in (_SHA256, _SHA384)]
    weak = [ds for ds in known if ds.rdtype == DS and ds.digest_type == _SHA1]
    return {*(key for key in known if key.rdtype == DNSKEY), *(strong or weak)}


def _is_vouched(key: Any, zone: Name, anchors: set[Any]) -> bool:
    """A key is hashed once for each kind of digest, however many DS records bear its tag."""
    tag = key_tag(key)
    digests = {
        ds.digest_type for ds in anchors if ds.rdtype == DS and (ds.key_tag, ds.algorithm) == (tag, key.algorithm)
    }
    made = (dns.dnssec.make_ds(zone, key, digest, policy=dns.dnssec.allow_all_policy) for digest in digests)
    return key in anchors or any(ds in anchors for ds in made)


class Validator:
    """Follows chains of trust. Data that cannot be fetched raises ResolutionError: it is neither secure nor bogus."""

    def __init__(self, finder: Finder, anchors: Anchors) -> None:
        self._finder, self._anchors = finder, anchors
        finder.anchored = anchors
        self._known: Expiring[Name, Trust] = Expiring(5_000)
        self._finding: Joined[Trust] = Joined()

    async def check_anchors(self, above: Name | None = None) -> None:
        """Raises unless each anchor, or each one `above` a name, signs its zone's keys. All below would be bogus."""
        for zone in (zone for zone in self._anchors if above is None or above.is_subdomain(zone)):
            label = "the root" if len(zone) == 1 else zone.to_text()
            try:
                trust = await self.trust(zone)
            except ResolutionError as error:
                raise IncompleteError(f"cannot check the trust anchor: the keys of {label}: {error}") from None
            if trust.chain is not Chain.SECURE:
                anchors = list[Any](self._anchors[zone])
                tags = sorted({anchor.key_tag if anchor.rdtype == DS else key_tag(anchor) for anchor in anchors})
                is_about_time = trust.reason in ("expired signature", "signature not yet valid")
                advice = "check this machine's clock" if is_about_time else "its key may have rolled; get a new anchor"
                raise DnsurveyError(
                    f"the trust anchor (key tag {', '.join(map(str, tags))}) does not validate {label}: "
                    f"{trust.reason}; {advice}"
                )

    async def trust_in_answer(self, name: Name, kind: RdataType, zone: Name, is_alias: bool) -> Trust:
        """As a validating resolver sees it: the zone's keys, then the answer or denial, and so for each alias."""
        weakest = await self._trust_in_step(name, kind, zone)
        if not is_alias or weakest.chain is Chain.BOGUS:
            return weakest
        try:
            for alias, step in itertools.pairwise(await self._finder.resolve(name, kind)):
                assert alias.target is not None
                name, signer = alias.target, step.signer
                zone = signer if signer and self._may_speak_for(signer, name) else await self._zone_of(name)
                if (trust := await self._trust_in_step(name, kind, zone)).chain is Chain.BOGUS:
                    return trust
                weakest = trust if weakest.chain is Chain.SECURE else weakest
        except ResolutionError:
            if weakest.chain is Chain.SECURE:  # or else no further link could make it so
                raise
        return weakest

    async def _zone_of(self, name: Name) -> Name:
        step = await self._finder.step(name, SOA)
        if step.outcome is StepKind.ALIAS and len(name) > max(1, len(step.zone)):
            return await self._zone_of(name.parent())
        return name if step.outcome is StepKind.ANSWER else step.soa_owner or step.zone

    async def _trust_in_step(self, name: Name, kind: RdataType, zone: Name) -> Trust:
        trust = await self.trust(zone)
        if (keys := trust.keys) is None:
            return trust

        async def judge(step: Step) -> Trust:
            if step.target:  # its target's denials come along, and are judged with that target
                foreign = {r.name for r in step.proof if r.rdtype == RRSIG and first(r).signer != keys.name}
                step = step._replace(proof=tuple(rrset for rrset in step.proof if rrset.name not in foreign))
            if _check(step, name, kind, keys) is not None:
                return trust
            hashed = [first(rrset) for rrset in step.proof if rrset.rdtype == NSEC3]
            if any(record.flags or record.iterations > MAX_ITERATIONS for record in hashed):
                return Trust(Chain.INSECURE, "NSEC3 with opt-out, or with too many iterations")
            raise BogusError("no proof of the denial")

        try:
            return await self._from_any_server(name, kind, judge)
        except BogusError as error:
            return Trust(Chain.BOGUS, f"the answer: {error}")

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
            return await self._from_any_server(zone, DS, lambda step: self._delegation(zone, step))
        except BogusError as error:
            return Trust(Chain.BOGUS, str(error))

    async def _from_any_server(self, zone: Name, kind: RdataType, judge: Callable[[Step], Awaitable[Trust]]) -> Trust:
        """One server may be out of date, so a zone is bogus only if its others do no better (RFC 4035 section 4.7)."""
        step, avoided = await self._finder.step(zone, kind), frozenset[str]()
        while True:
            try:
                return await judge(step)
            except BogusError as error:
                if step.server is None or len(avoided := avoided | {step.server}) >= _SERVERS_TRIED:
                    raise
                try:
                    step = await self._finder.step(zone, kind, Budget(hurried=True, avoid=avoided))
                except ResolutionError:
                    raise error from None

    async def _delegation(self, zone: Name, step: Step) -> Trust:
        # A false claim here gains nothing: a name that is no delegation cannot be proven insecure.
        parent = step.signer or step.soa_owner or await self._zone_above(zone, step.zone)
        if parent == zone or not self._may_speak_for(parent, zone.parent()):
            raise BogusError("the DS answer is not from a parent")
        above = await self.trust(parent)
        if above.keys is None:
            return Trust(above.chain, f"a parent is {above.chain}", ttl=above.ttl)
        if step.outcome is not StepKind.ANSWER:
            # A resolver takes this proof from the referral, which has no SOA.
            denial = _denial([rrset for rrset in step.proof if rrset.rdtype != SOA], above.keys)
            if not (denial.too_costly or denial.unsigned_delegation(zone)):
                raise BogusError("no DS, and no proof of that")
            return Trust(Chain.INSECURE, "no DS", ttl=step.ttl)
        records = _only(step.records, DS)
        if is_from_wildcard(records, verify(records, step.records, above.keys, time.time())):
            raise BogusError("a DS record made from a wildcard")
        try:
            return await self._keys(zone, list(records))
        except BogusError as error:  # the child's fault, which another of the parent's servers cannot mend
            return Trust(Chain.BOGUS, str(error))

    def _may_speak_for(self, signer: Name, name: Name) -> bool:
        """It is at or above the name, and no trust anchor lies between them."""
        return name.is_subdomain(signer) and not any(
            above in self._anchors for above in ancestors(name) if len(above) > len(signer)
        )

    async def _zone_above(self, zone: Name, asked: Name) -> Name:
        """An unsigned DS does not say whose it is, and one server may answer for several zones."""
        if zone.parent() == asked:
            return asked
        step = await self._finder.step(zone.parent(), SOA)
        return zone.parent() if step.outcome is StepKind.ANSWER else step.soa_owner or asked

    async def _keys(self, zone: Name, anchors: Sequence[Any]) -> Trust:
        usable = _usable(anchors)
        if not usable:
            return Trust(Chain.INSECURE, "unknown algorithm")

        async def judge(step: Step) -> Trust:
            keys = _only(step.records, DNSKEY)
            vouched = [key for key in keys if _is_vouched(key, zone, usable)]
            if not vouched:
                raise BogusError(_NO_KEY)
            signature = verify(keys, step.records, dns.rrset.from_rdata_list(zone, 0, vouched), time.time())
            return Trust(Chain.SECURE, None, keys, int(min(step.ttl, signature.expiration - time.time())))

        return await self._from_any_server(zone, DNSKEY, judge)

    async def secure_seconds(self, step: Step, name: Name, kind: RdataType) -> int | None:
        """How long the step's signatures let it be kept; None unless it is proven right through the chain."""
        signer, is_the_parents = step.signer, kind == DS and len(name) > 1 and step.outcome is not StepKind.ALIAS
        if step.outcome in (StepKind.REFERRAL, StepKind.YXDOMAIN) or signer is None or not name.is_subdomain(signer):
            return None
        # A zone above a trust anchor may prove that the anchored name is absent, and nothing else about it.
        is_absent = step.outcome is StepKind.NXDOMAIN and not is_the_parents
        if not (is_absent or self._may_speak_for(signer, name.parent() if is_the_parents else name)):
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
        if is_from_wildcard(rrset, verify(rrset, proof, keys, time.time())):
            raise BogusError("a denial made from a wildcard")
    return Denial(keys.name, records)


def _check(step: Step, name: Name, kind: RdataType, keys: RRset) -> int | None:
    denial, now, seconds = _denial(step.proof, keys), time.time(), step.ttl
    if step.outcome is StepKind.NXDOMAIN:
        return seconds if denial.no_name(name) else None
    if step.outcome is StepKind.NODATA:
        return seconds if denial.no_type(name, kind) else None
    redirected = any(rrset.rdtype == DNAME and rrset.name != name for rrset in step.records)
    records = [r for r in step.records if r.rdtype != RRSIG and not (redirected and r.rdtype == CNAME)]
    for rrset in records:
        signature = verify(rrset, step.records, keys, now)
        if is_from_wildcard(rrset, signature) and (
            rrset.rdtype in _NEVER_FROM_WILDCARDS or not denial.no_closer_match(rrset.name, signature.labels)
        ):
            return None
        seconds = min(seconds, signature.original_ttl, int(signature.expiration - now))
    return seconds if records else None
