"""Routing tables in MRT (RFC 6396, RFC 8050), as Route Views and RIPE RIS dump them.

Of each route it reads the origin and nothing else. A general parser takes half an hour over one of today's dumps.
"""

import itertools
import logging
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...base.errors import InputError
from ..account import Account
from ..compression import CutShortError
from ..ranges import Range, range_text
from .table import Entry

log = logging.getLogger(__name__)

MAX_RECORD = 16 << 20
_HEADER = struct.Struct("!4xHHI")
_TABLE_DUMP, _TABLE_DUMP_V2, _UPDATES = 12, 13, (16, 17)
_UNICAST = {2: (32, 8), 4: (128, 8), 8: (32, 12), 10: (128, 12)}  # by subtype: address bits, bytes before attributes
_AS_PATH, _AS4_PATH, _LONG_ATTRIBUTE = 2, 17, 0x10
_AS_SET, _AS_SEQUENCE = 1, 2

Origins = list[tuple[int, ...]]  # of each peer's route


def is_mrt(start: bytes) -> bool:
    kind, subtype, size = _HEADER.unpack(start[: _HEADER.size].ljust(_HEADER.size, b"\xff"))
    return kind in (_TABLE_DUMP, _TABLE_DUMP_V2, *_UPDATES) and subtype < 16 and size <= MAX_RECORD


def mrt_entries(account: Account, chunks: Iterable[bytes]) -> Iterator[Entry]:
    """A prefix has every origin that a peer saw, the commonest first."""
    for span, records in itertools.groupby(_routes(account.path, chunks), key=lambda route: route[0]):
        origins = Counter(asn for _, seen in records for own in seen for asn in own)
        if origins and span.last - span.first + 1 < 2**span.bits:
            yield Entry(span, tuple(asn for asn, _ in origins.most_common()), is_announced=True)
        else:
            account.leave(None, range_text(span), "it is a default route, or has no origin AS")


def _routes(path: Path, chunks: Iterable[bytes]) -> Iterator[tuple[Range, Origins]]:
    for number, (kind, subtype, body) in enumerate(_records(path, chunks), 1):
        try:
            if kind == _TABLE_DUMP_V2 and subtype in _UNICAST:
                yield _rib(body, *_UNICAST[subtype])
            elif kind == _TABLE_DUMP and subtype in (1, 2):
                yield _old_entry(body, 4 if subtype == 1 else 16)
            elif kind in _UPDATES:
                raise InputError(path, "this holds BGP updates, not a table; use a RIB dump (rib.* or bview.*)")
            elif kind != _TABLE_DUMP_V2:
                raise ValueError
        except (IndexError, ValueError, struct.error):
            raise InputError(path, f"MRT record {number:,} is damaged") from None


def _records(path: Path, chunks: Iterable[bytes]) -> Iterator[tuple[int, int, bytes]]:
    data, is_cut = b"", False
    try:
        for chunk in chunks:
            data, at = data + chunk, 0
            while at + _HEADER.size <= len(data):
                kind, subtype, size = _HEADER.unpack_from(data, at)
                if size > MAX_RECORD:
                    raise InputError(path, f"an MRT record has {size:,} bytes, where the limit is {MAX_RECORD:,}")
                if (end := at + _HEADER.size + size) > len(data):
                    break
                yield kind, subtype, data[at + _HEADER.size : end]
                at = end
            data = data[at:]
    except CutShortError:
        is_cut = True
    if is_cut or data:
        log.warning("%s is cut short; the routes before the cut are used, and all later prefixes look unrouted", path)


def _span(address: bytes, bits: int, length: int) -> Range:
    host, first = (1 << bits - length) - 1, int.from_bytes(address.ljust(bits // 8, b"\0"))
    return Range(bits, first & ~host, first | host)


def _rib(body: bytes, bits: int, before_attributes: int) -> tuple[Range, Origins]:
    at = 5 + (body[4] + 7) // 8
    span, origins = _span(body[5:at], bits, body[4]), []
    count, at = body[at] << 8 | body[at + 1], at + 2
    for _ in range(count):
        start = at + before_attributes
        at = start + (body[start - 2] << 8 | body[start - 1])
        origins.append(_origin(_attribute(body, start, at, _AS_PATH), 4))
    return span, origins


def _old_entry(body: bytes, size: int) -> tuple[Range, Origins]:
    """Its AS numbers have two bytes, and larger ones stand in an attribute of their own (RFC 6793)."""
    start = 2 * size + 14
    wide, narrow = (_attribute(body, start, len(body), kind) for kind in (_AS4_PATH, _AS_PATH))
    return _span(body[4 : 4 + size], 8 * size, body[4 + size]), [_origin(wide, 4) or _origin(narrow, 2)]


def _attribute(body: bytes, at: int, end: int, wanted: int) -> bytes:
    while at < end:
        if body[at] & _LONG_ATTRIBUTE:
            kind, size, at = body[at + 1], body[at + 2] << 8 | body[at + 3], at + 4
        else:
            kind, size, at = body[at + 1], body[at + 2], at + 3
        if at + size > min(end, len(body)):
            raise ValueError
        if kind == wanted:
            return body[at : at + size]
        at += size
    return b""


def _origin(path: bytes, width: int) -> tuple[int, ...]:
    """The path's last AS, or all of a set that ends it. Segments inside a confederation do not count."""
    at, last = 0, b""
    while at < len(path):
        kind, start, at = path[at], at + 2, at + 2 + width * path[at + 1]
        if at > len(path):
            raise ValueError
        if at > start and kind in (_AS_SET, _AS_SEQUENCE):
            last = path[start if kind == _AS_SET else at - width : at]
    return tuple(int.from_bytes(last[at : at + width]) for at in range(0, len(last), width))
