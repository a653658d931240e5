"""The simulated hosts' messages, built by hand, since dnspython would make a survey of the lab ten times slower."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from dns.edns import COOKIE, ECS
from dns.flags import DO, QR, RA, RD, TC
from dns.rdataclass import CH
from dns.rdatatype import CNAME, OPT, TXT, A

from ...protocol.addresses import pack
from ...protocol.wire import EDNS_SIZE, NOERROR, REFUSED, Message

HEADER = 12
_RECORD_HEAD = 12  # with an owner that is a pointer
_POINTER = 0xC000


class Alias(NamedTuple):
    """A name under the probe zone."""

    labels: bytes
    zone: bytes


def query(name: bytes, kind: int, cookie: bool, subnet: str | None, dnssec_ok: bool) -> bytes:
    options = struct.pack("!HH8s", COOKIE, 8, b"labcooky") * cookie
    if subnet:
        options += struct.pack("!3HBB3s", ECS, 7, 1, 24, 0, pack(subnet))
    opt = struct.pack("!xHHIH", OPT, EDNS_SIZE, DO * dnssec_ok, len(options)) + options
    return struct.pack("!6H", 0, 0, 1, 0, 0, 1) + name + struct.pack("!HH", kind, 1) + opt


def first_answer(response: Message) -> Alias | bytes | None:
    """The alias or the address that the probe server gave."""
    wire, start = response.wire, HEADER + len(response.name) + 4
    if response.qtype != A or wire[6:8] == bytes(2):
        return None
    kind, size = struct.unpack_from("!2xH6xH", wire, start)
    data = wire[start + _RECORD_HEAD :][:size]
    return Alias(data[:-2], wire[int.from_bytes(data[-2:]) - _POINTER : start - 4]) if kind == CNAME else data


def reply(
    asked: Message,
    rcode: int,
    aliases: Sequence[Alias],
    addresses: Sequence[bytes],
    cut: bool,
    with_question: bool,
    ttl: int = 60,
) -> bytes:
    """Names are compressed, as a real resolver has them. Without a question, the first record holds the whole name."""
    name = asked.wire[HEADER : HEADER + len(asked.name)]
    body = name + struct.pack("!HH", asked.qtype, 1) if with_question else b""
    owner = _pointer(HEADER) if with_question else name
    for alias in aliases:
        data = alias.labels + _pointer(HEADER + len(name) - len(alias.zone))
        body += owner + struct.pack("!HHIH", CNAME, 1, 60, len(data)) + data
        owner = _pointer(HEADER + len(body) - len(data))
    body += b"".join(owner + struct.pack("!HHIH", A, 1, ttl, 4) + address for address in addresses)
    flags, answers = QR | RD | RA | TC * cut | rcode, len(aliases) + len(addresses)
    opt = struct.pack("!xHHIH", OPT, EDNS_SIZE, 0, 0) * asked.has_edns
    return struct.pack("!6H", asked.id, flags, with_question, answers, 0, asked.has_edns) + body + opt


def version(asked: Message, text: str | None) -> bytes:
    if text is None:
        return asked.reply(REFUSED)
    data = bytes([len(text)]) + text.encode()
    return asked.reply(
        NOERROR, records=_pointer(HEADER) + struct.pack("!HHIH", TXT, CH, 0, len(data)) + data, answers=1
    )


def relayed(asked: Message, response: Message) -> bytes:
    return struct.pack("!HH", asked.id, QR | RD | RA | response.rcode) + response.wire[4:]


def _pointer(offset: int) -> bytes:
    return (_POINTER | offset).to_bytes(2)
