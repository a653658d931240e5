"""Reads a response into dnspython's objects.

Its own reader takes longer than all the rest of a resolution. So ordinary responses are cut into records here, and
dnspython reads only record sets that have not been seen lately. Anything else, or anything amiss, is left to it whole.
"""

import functools
import struct

import dns.exception
import dns.message
import dns.rcode
import dns.rdata
import dns.rdataset
import dns.rrset
from dns.flags import Flag
from dns.name import Name
from dns.rdataclass import IN
from dns.rdatatype import AAAA, CNAME, DNSKEY, DS, NS, NSEC, NSEC3, OPT, RRSIG, SOA, TXT, A, RdataType
from dns.rrset import RRset

from .known_names import ROOT, Labels, known_name
from .wire import TC

_HEADER, _QUESTION, _RECORD = struct.Struct("!2x5H"), struct.Struct("!2H"), struct.Struct("!2HIH")
_OPCODE, _POINTER, _LONGEST_LABEL, _LONGEST_NAME, _LONGEST_TTL = 0x7800, 0xC0, 63, 255, 2**31 - 1
_ADDITIONAL = 3
# By type: where the names in its data begin, and how many there are.
_NAMES_IN: dict[int, tuple[int, int]] = dict.fromkeys((A, AAAA, TXT, DS, DNSKEY, NSEC3), (0, 0))
_NAMES_IN |= {NS: (0, 1), CNAME: (0, 1), NSEC: (0, 1), SOA: (0, 2), RRSIG: (18, 1)}

_Data = tuple[bytes, tuple[Labels, ...], bytes]  # what stands before the names, the names, and the rest


class _Response(dns.message.QueryMessage):
    """It works out its response code once."""

    code: dns.rcode.Rcode

    def rcode(self) -> dns.rcode.Rcode:
        return self.code


class _UnusualError(Exception):
    """dnspython is to judge this message."""


def read_response(wire: bytes) -> dns.message.Message | None:
    """The message, which must not be changed, since it shares records with others. None if it is malformed."""
    try:
        return _ordinary(wire) if _fits_dnspython() else read_by_dnspython(wire)
    except (_UnusualError, IndexError, KeyError, ValueError, struct.error, dns.exception.DNSException):
        return read_by_dnspython(wire)


@functools.cache
def _fits_dnspython() -> bool:
    """`_ordinary` fills dnspython's objects from inside, which a later version may not allow. So it is tried once."""
    sample = dns.message.make_response(dns.message.make_query("example.", NS, use_edns=0))
    sample.answer.append(dns.rrset.from_text("example.", 60, IN, NS, "a.example.", "b.example."))
    wire = sample.to_wire(want_shuffle=False)
    try:
        return _ordinary(wire).to_text() == dns.message.from_wire(wire).to_text()
    except (AttributeError, TypeError):
        return False


def read_by_dnspython(wire: bytes) -> dns.message.Message | None:
    try:
        return dns.message.from_wire(wire, ignore_trailing=True, raise_on_truncation=True)
    except dns.message.Truncated as error:
        return error.message()
    except (dns.exception.DNSException, ValueError):
        return None


def alias_targets(wire: bytes) -> list[bytes]:
    """The names, on the wire and in lower case, that the CNAMEs of a response's answer lead to."""
    aliases = (rrset for rrset in getattr(read_response(wire), "answer", ()) if rrset.rdtype == CNAME)
    return [record.target.to_wire().lower() for rrset in aliases for record in rrset]


def name_from_wire(wire: bytes) -> Name:
    """Of a name that is known to be whole and valid."""
    return known_name(_name(wire, 0)[0])


def _ordinary(wire: bytes) -> dns.message.Message:
    flags, questions, *counts = _HEADER.unpack_from(wire)
    labels, at = _name(wire, _HEADER.size)
    kind, rdclass = _QUESTION.unpack_from(wire, at)
    if flags & (_OPCODE | TC) or questions != 1 or rdclass != IN:
        raise _UnusualError
    message, at = _Response(int.from_bytes(wire[:2])), at + _QUESTION.size
    message.flags, message.index = _flags(flags), None  # pyright: ignore[reportAttributeAccessIssue]
    message.question.append(_rrset(known_name(labels), 0, _records(kind, ())))
    for section, count in enumerate(counts, 1):
        found: dict[tuple[Name, int, bytes], tuple[list[int], list[_Data]]] = {}
        for _ in range(count):
            labels, at = _name(wire, at)
            kind, rdclass, ttl, size = _RECORD.unpack_from(wire, at)
            start, at = at + _RECORD.size, at + _RECORD.size + size
            if at > len(wire):
                raise _UnusualError
            if kind == OPT and section == _ADDITIONAL and labels == ROOT.labels and message.opt is None:
                message.opt = _opt(rdclass, ttl, wire[start:at])
            elif rdclass == IN and ttl <= _LONGEST_TTL:
                covered = wire[start : start + 2] if kind == RRSIG else b""
                ttls, data = found.setdefault((known_name(labels), kind, covered), ([], []))
                ttls.append(ttl)
                data.append(_data(wire, start, at, *_NAMES_IN[kind]))
            else:
                raise _UnusualError
        for (name, kind, _), (ttls, data) in found.items():
            message.sections[section].append(_rrset(name, min(ttls), _records(kind, tuple(data))))
    message.code = _rcode(flags, message.opt.ttl if message.opt is not None else 0)
    return message


def _name(wire: bytes, at: int) -> tuple[Labels, int]:
    """The labels, and where the name ends. Each pointer must lead further back than the last."""
    labels, end, earliest, size = [], 0, at, 1
    while length := wire[at]:
        if length >= _POINTER:
            end, at = end or at + 2, (length - _POINTER) << 8 | wire[at + 1]
            if at >= earliest:
                raise _UnusualError
            earliest = at
        elif length > _LONGEST_LABEL or (size := size + 1 + length) > _LONGEST_NAME:
            raise _UnusualError
        else:
            labels.append(wire[at + 1 : (at := at + 1 + length)])
    if end and at >= end:
        raise _UnusualError
    return (*labels, b""), end or at + 1


def _data(wire: bytes, start: int, stop: int, names_at: int, count: int) -> _Data:
    at, names = start + names_at, []
    for _ in range(count):
        labels, at = _name(wire, at)
        names.append(labels)
    if at > stop:
        raise _UnusualError
    return wire[start : start + names_at], tuple(names), wire[at:stop]


@functools.lru_cache(2048)
def _records(kind: int, data: tuple[_Data, ...]) -> dns.rdataset.Rdataset:
    records = dns.rdataset.Rdataset(IN, RdataType.make(kind))
    for before, names, rest in data:
        wire = before + b"".join(bytes([len(label)]) + label for labels in names for label in labels) + rest
        record = dns.rdata.from_wire(IN, records.rdtype, wire, 0, len(wire))
        if kind in (NS, CNAME):
            object.__setattr__(record, "target", known_name(names[0]))
        records.add(record)
    return records


def _rrset(name: Name, ttl: int, records: dns.rdataset.Rdataset) -> RRset:
    rrset = RRset(name, IN, records.rdtype, records.covers)
    rrset.ttl, rrset.items = ttl, records.items
    return rrset


@functools.lru_cache(64)
def _opt(payload: int, ttl: int, options: bytes) -> RRset:
    rrset = RRset(ROOT, payload, OPT)  # pyright: ignore[reportArgumentType]
    rrset.add(dns.rdata.from_wire(payload, OPT, options, 0, len(options)), ttl)  # pyright: ignore[reportArgumentType]
    return rrset


_flags, _rcode = functools.cache(Flag), functools.lru_cache(256)(dns.rcode.from_flags)
