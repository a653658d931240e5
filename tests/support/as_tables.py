"""Small AS tables in the binary formats."""

import struct

from mmdb_writer import MMDBWriter
from netaddr import IPSet


def maxmind_db(path):
    writer = MMDBWriter(ip_version=6, ipv4_compatible=True)
    writer.insert_network(
        IPSet(["192.0.2.0/24"]), {"autonomous_system_number": 64496, "autonomous_system_organization": "One"}
    )
    writer.insert_network(IPSet(["2001:db8::/32"]), {"asn": "AS64497", "as_name": "Two", "country_code": "XA"})
    writer.to_db_file(str(path))
    return path.read_bytes()


def _record(kind, subtype, body):
    return struct.pack("!IHHI", 1700000000, kind, subtype, len(body)) + body


def _path(*segments, kind=2, code="I"):
    value = b"".join(struct.pack(f"!BB{len(asns)}{code}", segment, len(asns), *asns) for segment, asns in segments)
    return struct.pack("!BBH", 0x50 | (kind != 2) << 7, kind, len(value)) + value


def _rib(subtype, prefix, length, *paths):
    attributes = [b"\x40\1\1\0" + path for path in paths]
    entries = b"".join(struct.pack("!HIH", 0, 1700000000, len(own)) + own for own in attributes)
    return _record(13, subtype, struct.pack("!IB", 0, length) + prefix + len(paths).to_bytes(2) + entries)


def mrt_dump():
    """A default route, peers that disagree, a set, IPv6, and an entry of the older kind with a four-byte origin."""
    peers = struct.pack("!4sHHB4s4sI", bytes(4), 0, 1, 2, bytes(4), bytes([192, 0, 2, 9]), 64500)
    old = b"\x40\1\1\0" + _path((2, [64500, 23456]), code="H") + _path((2, [64500, 70000]), kind=17)
    old = struct.pack("!HH4sBBI4sHH", 0, 0, bytes([198, 51, 100, 0]), 24, 1, 0, bytes(4), 64500, len(old)) + old
    return b"".join(
        [
            _record(13, 1, peers),
            _rib(2, b"", 0, _path((2, [64500]))),
            _rib(2, bytes([192, 0, 2]), 24, *(_path((2, [64500, asn])) for asn in (64496, 64497, 64497))),
            _rib(2, bytes([203, 0, 113, 128]), 25, _path((2, [64500]), (1, [64498, 64499]))),
            _rib(4, b"\x20\x01\x0d\xb8", 32, _path((2, [64500, 4200000000]))),
            _record(12, 1, old),
        ]
    )
