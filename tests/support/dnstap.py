"""dnstap logs, written by hand."""

import struct

from dnsurvey.protocol.addresses import pack

from .captures import CLIENT, query

AUTH_QUERY, AUTH_RESPONSE, RESOLVER_QUERY, CLIENT_QUERY, CLIENT_RESPONSE, FORWARDER_QUERY = 1, 2, 3, 5, 6, 7
UDP, TCP, TLS, HTTPS, QUIC = 1, 2, 3, 4, 7
TIME = 1_700_000_000
WITH_COOKIE = query(cookie=True)


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    if value is None:
        return b""
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    return varint(number << 3 | 2) + varint(len(value)) + value


def entry(kind, client=CLIENT, protocol=UDP, wire=WITH_COOKIE, server=b"ns", time=TIME):
    address = client and pack(client)
    fields = {1: kind, 2: address and 1 + (len(address) == 16), 3: protocol, 4: address, 6: 4000}
    fields |= {8: time, 10: wire} if kind % 2 else {12: time, 14: wire and wire[:2] + b"\x80" + wire[3:]}
    return field(1, server) + field(14, b"".join(field(*pair) for pair in fields.items())) + field(15, 1)


def log(entries):
    start = struct.pack("!5I", 0, 34, 2, 1, 22) + b"protobuf:dnstap.Dnstap"
    return start + b"".join(len(entry).to_bytes(4) + entry for entry in entries) + struct.pack("!3I", 0, 4, 3)
