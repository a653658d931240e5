"""A root server's traffic, invented from a seed and written as captures. Nothing is sent."""

import ipaddress
import random
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from isal import igzip

from ...protocol.addresses import pack
from ...transport.streams import framed

START = 1_588_636_800  # 2020-05-05, the first day of that year's DITL
PCAP_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)

Clients = dict[str, Counter[str]]  # queries by transport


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


def _addresses(draw: random.Random) -> Iterator[tuple[str, float]]:
    """Each with its network's share of cookie users. Only space that is never routed is used."""
    for first in (10, 127, *range(240, 256)):
        for second in draw.sample(range(256), draw.randint(30, 160)):
            cookies = draw.choice((0.02, 0.1, 0.9))
            for third in draw.sample(
                range(256), draw.randint(150, 250) if draw.random() < 0.02 else draw.randint(1, 4)
            ):
                yield from (
                    (f"{first}.{second}.{third}.{host}", cookies)
                    for host in draw.sample(range(1, 255), draw.choice((1, 1, 2, 3)))
                )
    for base in draw.sample(range(256), 120):
        for subnet in draw.sample(range(256), draw.randint(1, 5)):
            for host in range(draw.choice((1, 1, 2, 4))):
                yield str(ipaddress.ip_address(f"2001:db8:{base:02x}{subnet:02x}::{host + 1}")), 0.25


def make_clients(seed: int) -> Clients:
    """Invented clients, each with its queries by transport."""
    draw = random.Random(seed)
    clients: Clients = {}
    for address, cookies in _addresses(draw):
        usual = "tcp" if draw.random() < 0.02 else "cookie" if draw.random() < cookies else "udp"
        clients[address] = Counter(draw.choices((usual, "udp", "tcp"), (30, 1, 1), k=draw.randint(1, 5)))
    return clients


def write_capture(path: Path, queries: Iterable[tuple[str, str]], seconds: int = START) -> None:
    """Writes a gzipped pcap file with one query for each client and transport given."""
    path.parent.mkdir(parents=True, exist_ok=True)
    records = (pcap_record(query_frame(pack(client), kind, n), seconds) for n, (client, kind) in enumerate(queries))
    path.write_bytes(igzip.compress(PCAP_HEADER + b"".join(records), mtime=0))


def write_tree(folder: Path, clients: Clients, seed: int) -> None:
    """Writes the clients' queries as two letters and two days, laid out as DITL is."""
    queries = [(address, transport) for address, counts in clients.items() for transport in counts.elements()]
    random.Random(seed).shuffle(queries)
    for index in range(4):
        path = folder / f"{'ab'[index % 2]}-root" / "site" / f"day{index // 2}.pcap.gz"
        write_capture(path, queries[index::4], START + 86400 * (index // 2))


def true_landscape(clients: Clients, version: int, strategy: str = "dominant") -> dict[str, object]:
    """What `dpar landscape --json` must say, by a plain reading of the definitions."""
    subnets: dict[bytes, list[str]] = {}
    for address, counts in clients.items():
        if ipaddress.ip_address(address).version == version:
            kind = "cookie" if counts["cookie"] else "udp" if counts["udp"] else "tcp"
            subnets.setdefault(pack(address)[: 3 if version == 4 else 6], []).append(kind)
    bases: dict[bytes, list[str]] = {}
    names = [f"{word}_{kind}" for word in ("all", "favor") for kind in ("udp", "cookie", "tcp")]
    uniformity = dict.fromkeys(["one_client", *names, "no_favor"], 0)
    for subnet, kinds in subnets.items():
        strict = kinds.count("cookie") > kinds.count("udp") and not (strategy == "least-secure" and "udp" in kinds)
        bases.setdefault(subnet[:-1], ["none"] * 256)[subnet[-1]] = "cookie" if strict else "udp"
        (first, most), *others = Counter(kinds).most_common()
        mixed = "no_favor" if others and others[0][1] == most else f"favor_{first}"
        uniformity["one_client" if len(kinds) == 1 else mixed if others else f"all_{first}"] += 1
    chosen = {base: max(("udp", "cookie", "none"), key=policies.count) for base, policies in bases.items()}
    return {
        "active_bases": len(bases),
        "active_subnets": len(subnets),
        "delegations": sum(policy != chosen[base] for base, policies in bases.items() for policy in policies),
        "base_policies": {policy: list(chosen.values()).count(policy) for policy in ("none", "udp", "cookie")},
        "uniformity": uniformity,
    }
