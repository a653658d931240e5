"""Writes made-up queries as captures. Nothing is sent."""

import struct
from collections.abc import Iterable
from pathlib import Path

from isal import igzip

from ...protocol.addresses import pack
from ...transport.streams import framed

START = 1_588_636_800  # 2020-05-05, the first day of that year's DITL
PCAP_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)

TimedQuery = tuple[str, str, int]  # client, transport, seconds since 1970


def query_frame(client: bytes, transport: str, number: int) -> bytes:
    """An Ethernet frame with one query, and no checksums. Scapy would take minutes over millions."""
    cookie = b"\0\x0a\0\x08" + number.to_bytes(8) if transport == "cookie" else b""
    message = struct.pack("!6H", number & 0xFFFF, 0, 1, 0, 0, 1) + b"\x07h%06d\x07example\0\0\1\0\1" % (number % 10**6)
    message += struct.pack("!BHHIH", 0, 41, 1232, 0x8000, len(cookie)) + cookie
    port = 1024 + number % 60000
    if transport == "tcp":
        protocol, segment = (
            6,
            struct.pack("!HHIIHHI", port, 53, number << 21 & 0xFFFFFFFF, 0, 0x5018, 65535, 0) + framed(message),
        )
    else:
        protocol, segment = 17, struct.pack("!4H", port, 53, 8 + len(message), 0) + message
    if len(client) == 4:
        header = (
            b"\x08\0" + struct.pack("!BBHIBBH", 0x45, 0, 20 + len(segment), 0, 64, protocol, 0) + client + b"\x7f\0\1\1"
        )
    else:
        header = b"\x86\xdd" + struct.pack("!IHBB", 6 << 28, len(segment), protocol, 64) + client + (1).to_bytes(16)
    return bytes(12) + header + segment


def pcap_record(frame: bytes, seconds: int) -> bytes:
    return struct.pack("<4I", seconds, 0, len(frame), len(frame)) + frame


def write_capture(path: Path, queries: Iterable[tuple[str, str]], seconds: int = START) -> None:
    """Writes a gzipped pcap file with one query for each client and transport given, all at one time."""
    write_timed(path, ((client, transport, seconds) for client, transport in queries))


def write_timed(path: Path, queries: Iterable[TimedQuery]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    records = (pcap_record(query_frame(pack(client), kind, n), time) for n, (client, kind, time) in enumerate(queries))
    path.write_bytes(igzip.compress(PCAP_HEADER + b"".join(records), mtime=0))
