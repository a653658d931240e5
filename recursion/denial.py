"""What validated NSEC and NSEC3 records prove absent (RFC 4035 section 5.4, RFC 5155 section 8)."""

import base64
from collections.abc import Sequence
from typing import Any, NamedTuple

import dns.dnssec
from dns.name import Name
from dns.rdatatype import ANY, CNAME, DNAME, DS, NS, NSEC, NSEC3, SOA, RdataType
from dns.rrset import RRset

from .cache import ancestors
from .steps import first

MAX_ITERATIONS = 150  # beyond them, RFC 9276 lets a validator treat the zone as unsigned
_SHA1 = 1  # NSEC3's only hash
_OPT_OUT = 1  # its only flag


class _Encloser(NamedTuple):
    name: Name
    opt_out: bool


def _has(record: Any, kind: RdataType) -> bool:
    window, index = divmod(kind, 256)
    bitmap = dict(record.windows).get(window, b"")
    return index // 8 < len(bitmap) and bool(bitmap[index // 8] & 0x80 >> index % 8)


def _is_cut(record: Any) -> bool:
    return _has(record, NS) and not _has(record, SOA)


def _between(low: Any, value: Any, high: Any) -> bool:
    """The last record of a chain wraps round to the first."""
    return low < value < high if low < high else value > low or value < high


def _stays_inside(nsec: RRset, zone: Name) -> bool:
    """The next name is a later one of the same zone, or its apex (RFC 4034 section 4.1.1)."""
    following = first(nsec).next
    return following == zone or (following.is_subdomain(zone) and following > nsec.name)


def _is_known(nsec3: Any) -> bool:
    """RFC 5155 sections 8.1 and 8.2."""
    return nsec3.algorithm == _SHA1 and nsec3.flags in (0, _OPT_OUT)


def _wildcard(encloser: Name) -> Name:
    return Name((b"*", *encloser.labels))


class Denial:
    """The validated NSEC or NSEC3 records of one response."""

    def __init__(self, zone: Name, validated: Sequence[RRset]) -> None:
        self._zone = zone
        self._plain = [(r.name, first(r)) for r in validated if r.rdtype == NSEC and _stays_inside(r, zone)]
        hashed = [r for r in validated if r.rdtype == NSEC3 and len(r.name) == len(zone) + 1 and _is_known(first(r))]
        self.too_costly = any(first(rrset).iterations > MAX_ITERATIONS for rrset in hashed)
        # One set of parameters, so that a name is hashed once.
        self._parameters = (
            (first(hashed[0]).salt, first(hashed[0]).iterations) if hashed and not self.too_costly else None
        )
        self._hashed = [
            (rrset.name[0].upper(), first(rrset))
            for rrset in hashed
            if (first(rrset).salt, first(rrset).iterations) == self._parameters
        ]

    def _hash(self, name: Name) -> bytes:
        return dns.dnssec.nsec3_hash(name, *self._parameters, _SHA1).encode() if self._parameters else b""

    def _matching(self, name: Name) -> Any:
        digest = self._hash(name)
        found = [record for owner, record in self._plain if owner == name]
        return next(iter(found + [record for owner, record in self._hashed if owner == digest]), None)

    def _covering(self, name: Name) -> Any:
        for owner, record in self._plain:
            # A parent's record at a delegation says nothing of the names below it (RFC 6840 section 4.1).
            foreign = name.is_subdomain(owner) and (_is_cut(record) or _has(record, DNAME))
            if _between(owner, name, record.next) and not foreign:
                return record
        digest = self._hash(name)
        return next((r for owner, r in self._hashed if _between(owner, digest, base64.b32hexencode(r.next))), None)

    def _encloser(self, name: Name) -> _Encloser | None:
        """For an absent name: its closest existing ancestor, and whether an opt-out span holds it."""
        if not name.is_subdomain(self._zone):
            return None
        if self._plain:
            if not (record := self._covering(name)) or record.next.is_subdomain(name):
                return None
            owner = next(owner for owner, other in self._plain if other is record)
            shared_labels = max(name.fullcompare(end)[2] for end in (owner, record.next))
            return _Encloser(name.split(shared_labels)[1], opt_out=False)
        below = None
        for ancestor in ancestors(name):
            if record := self._matching(ancestor):
                cover: Any = below and not (_is_cut(record) or _has(record, DNAME)) and self._covering(below)
                return _Encloser(ancestor, bool(cover.flags & _OPT_OUT)) if cover else None
            below = ancestor
        return None

    def no_name(self, name: Name) -> bool:
        """Whether they prove that neither the name nor a wildcard for it exists."""
        found = self._encloser(name)
        if not found or found.opt_out or not (cover := self._covering(wildcard := _wildcard(found.name))):
            return False
        return not (self._plain and cover.next.is_subdomain(wildcard))  # or the wildcard exists, though empty

    def no_type(self, name: Name, kind: RdataType) -> bool:
        """Whether they prove that the name has no record of this type."""
        record = self._matching(name)
        if record is None and self._plain and (cover := self._covering(name)) and cover.next.is_subdomain(name):
            return True  # an empty non-terminal
        if record is None and (found := self._encloser(name)) and not found.opt_out:
            record = self._matching(_wildcard(found.name))
        if record is None or _has(record, kind) or _has(record, CNAME) or (kind == ANY and record.windows):
            return False
        is_the_childs = _has(record, SOA) and len(name) > 1
        return not (is_the_childs if kind == DS else _is_cut(record))

    def no_closer_match(self, name: Name, labels: int) -> bool:
        """Whether they prove that the wildcard under the name's last `labels` labels is its closest match."""
        if self._plain:
            return self._encloser(name) == _Encloser(name.split(labels + 1)[1], opt_out=False)
        cover = self._covering(name.split(labels + 2)[1])
        return bool(cover and not cover.flags & _OPT_OUT)

    def unsigned_delegation(self, name: Name) -> bool:
        """Whether they prove that the name is delegated without a DS, or lies in an opt-out span."""
        if record := self._matching(name):
            return _is_cut(record) and not _has(record, DS)
        found = self._encloser(name)
        return bool(found and found.opt_out)
