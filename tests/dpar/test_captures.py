"""The capture reader, against tshark and scapy."""

import bz2
import gzip
import lzma
import struct
import subprocess
import tracemalloc

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, UDP, IPOption_NOP, fragment
from scapy.layers.inet6 import (
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrRouting,
    fragment6,
)
from scapy.layers.l2 import ARP, GRE, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Loopback

from dnsurvey.base.errors import InputError
from dnsurvey.lab.dpar.captures import PCAP_HEADER, pcap_record
from dnsurvey.transport.streams import framed
from support.captures import (
    CLIENT,
    CLIENT6,
    SERVER,
    SERVER6,
    counted,
    ether,
    query,
    segment,
    tshark_counts,
    udp,
    written,
)
from support.commands import DATA, needs_data, saved

EXPECTED = (DATA / "captures/expected.tsv").read_text().splitlines()[1:] if DATA.is_dir() else ["absent"]


@needs_data
@pytest.mark.parametrize("line", EXPECTED, ids=lambda line: line.split()[0])
@pytest.mark.slow
def test_real_captures_client_by_client(line, tmp_path):
    name, *expected = line.split("\t")
    path = DATA / "captures" / name
    found, capture = counted(path)
    totals = [sum(n for (_, kind), n in found.items() if kind == wanted) for wanted in ("udp", "cookie", "tcp")]
    assert [len({client for client, _ in found}), *totals] == list(map(int, expected))
    plain = saved(tmp_path, lzma.decompress(path.read_bytes())) if name.endswith(".xz") else path
    assert (found, sum(capture.packets.values())) == tshark_counts(plain)


def v6(*headers, payload=None):
    packet = IPv6(src=CLIENT6, dst=SERVER6)
    for header in headers:
        packet /= header
    return packet / UDP(sport=4000, dport=53) / (payload or query(cookie=True))


def outer():
    return ether() / IP(src="198.51.100.1", dst="198.51.100.2")


LINKS = {
    "qinq": (1, lambda packet: ether() / Dot1AD(vlan=1) / Dot1Q(vlan=2) / packet),
    "cooked": (113, lambda packet: CookedLinux(proto=0x800 if IP in packet else 0x86DD) / packet),
    "cooked2": (276, lambda packet: CookedLinuxV2(proto=0x800 if IP in packet else 0x86DD) / packet),
    "raw": (101, lambda packet: packet),
    "bsd": (0, lambda packet: Loopback(type=2 if IP in packet else 24) / packet),
    "openbsd": (108, lambda packet: struct.pack("!I", 2 if IP in packet else 24) + bytes(packet)),
    "gre": (1, lambda packet: outer() / GRE(chksum_present=1, key_present=1, seqnum_present=1) / packet),
    "gre-ethernet": (1, lambda packet: outer() / GRE(proto=0x6558) / ether() / packet),
    "ip-in-ip": (1, lambda packet: outer() / packet),
}


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.slow
def test_link_types_with_extension_headers_and_fragments(link, tmp_path):
    linktype, wrap = LINKS[link]
    packets = [udp(), IP(src=CLIENT, dst=SERVER, options=[IPOption_NOP()] * 4) / UDP(sport=9, dport=53) / query()]
    packets += reversed(fragment(udp(query(cookie=True, padding=300)), 104))
    packets.append(v6(IPv6ExtHdrHopByHop(), IPv6ExtHdrRouting(), IPv6ExtHdrDestOpt()))
    packets += fragment6(v6(IPv6ExtHdrFragment(id=1), IPv6ExtHdrDestOpt(), payload=query(True, 2000)), 1280)
    path = written(tmp_path / "capture", map(wrap, packets), linktype)
    found, capture = counted(path)
    assert found == {(CLIENT, "udp"): 2, (CLIENT, "cookie"): 1, (CLIENT6, "cookie"): 2}
    assert (found, sum(capture.packets.values())) == tshark_counts(path)


def test_what_is_no_query_has_a_reason(tmp_path):
    packets = [
        IP(src=SERVER, dst=CLIENT) / ICMP(type=3, code=3) / udp(),
        IP(src=SERVER, dst=CLIENT) / UDP(sport=53, dport=53) / (b"\0\7\x80" + query()[3:]),
        IP(src=CLIENT, dst=SERVER) / UDP(sport=5, dport=54) / query(),
        udp(b"hello"),
        fragment(udp(query(padding=300)), 104)[0],
        ARP(hwsrc="02:00:00:00:00:01", psrc=CLIENT, pdst=SERVER),
    ]
    found, capture = counted(
        written(tmp_path / "capture", [*(ether() / p for p in packets), bytes(ether() / udp())[:30]])
    )
    reasons = ("icmp", "response", "other_port", "not_dns", "fragment", "not_ip", "bad_headers")
    assert (found, capture.packets, capture.losses) == ({}, dict.fromkeys(reasons, 1), {"incomplete_datagrams": 1})


def test_a_short_snap_length_is_reported(tmp_path):
    found, capture = counted(written(tmp_path / "capture", [bytes(ether() / udp(query(cookie=True)))[:-8]]))
    assert (found, capture.losses) == ({(CLIENT, "udp"): 1}, {"queries_cut_by_snap_length": 1})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("captures")


@given(st.sets(st.integers(1, 229), max_size=8), st.sampled_from([5, 2**32 - 100]), st.booleans(), st.randoms())
@pytest.mark.slow
def test_tcp_split_reordered_and_retransmitted(folder, cuts, start, fast_open, draw):
    stream = framed(query()) * 5
    edges = [0, *sorted(cuts), len(stream)]
    pieces = [(low, stream[low:high]) for low, high in zip(edges, edges[1:], strict=False)]  # noqa: RUF007
    syn = segment(start - 1, pieces.pop(0)[1] if fast_open else b"", "S")
    pieces += [(low, stream[low : low + 60]) for low in draw.sample(range(200), 2)]
    draw.shuffle(pieces)
    found, capture = counted(written(folder / "tcp", [syn, syn, *(segment(start + at, data) for at, data in pieces)]))
    assert (found, capture.losses) == ({(CLIENT, "tcp"): 5}, {})


def test_tcp_without_a_handshake_with_gaps_and_on_a_reused_port(tmp_path):
    one = framed(query())
    size = len(one)
    packets = [segment(20, one[20:] + one + one[:9]), segment(2 * size + 30, one[30:] + one), segment(9 * size, one)]
    packets += [segment(99, flags="S"), segment(100, one), segment(100 + size, one, "RA")]
    found, capture = counted(written(tmp_path / "capture", packets))
    assert found == {(CLIENT, "tcp"): 4}
    assert capture.losses == {"tcp_gaps": 2, "tcp_unread_bytes": (size - 20) + 9 + (size - 30)}


@pytest.mark.slow
def test_reassembly_memory_is_bounded(tmp_path):
    piece = bytearray(bytes(ether() / IP(src=CLIENT, dst=SERVER, flags="MF", proto=17) / bytes(1400)))
    unfinished = bytearray(bytes(segment(0, b"\xff\xff" + bytes(1400), "S")))
    with open(tmp_path / "flood", "wb") as file:
        file.write(PCAP_HEADER)
        for number in range(90_000):
            piece[26:30] = unfinished[26:30] = number.to_bytes(4)
            file.write(pcap_record(piece, 0) + pcap_record(unfinished, 0))
    tracemalloc.start()
    _, capture = counted(tmp_path / "flood")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80e6 and capture.losses == {"incomplete_datagrams": 90_000, "tcp_unread_bytes": 90_000 * 1402}


PACKERS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "xz": lzma.compress,
    "bzip2": bz2.compress,
    "zstd": zstandard.compress,
}


@pytest.mark.parametrize("packer", PACKERS)
def test_formats_concatenated_under_any_compression(packer, tmp_path):
    packets = [bytes(ether() / udp())] * 3000
    parts = [
        written(tmp_path / "a", packets),
        written(tmp_path / "b", packets, endianness=">", nano=True),
        tmp_path / "c",
    ]
    subprocess.run(["editcap", "-F", "pcapng", parts[1], parts[2]], check=True)
    data = b"".join(PACKERS[packer](part.read_bytes()) for part in [*parts, parts[0]])
    found, capture = counted(saved(tmp_path, data, "misleading.txt"))
    assert found == {(CLIENT, "udp"): 12000} and not capture.cut_short
    found, capture = counted(saved(tmp_path, data[:-20]))
    assert 9000 <= found[CLIENT, "udp"] <= 12000 and capture.cut_short


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"some text that is no capture", "not a pcap"),
        (PCAP_HEADER + b"\xff" * 16, "damaged at byte 24"),
        (gzip.compress(PCAP_HEADER, mtime=0)[:-8] + bytes(8), "compressed data is damaged"),
        (PCAP_HEADER[:20] + b"\x93\0\0\0" + pcap_record(bytes(60), 0), "link type"),
    ],
)
def test_bad_files(tmp_path, data, cause):
    with pytest.raises(InputError, match=cause):
        counted(saved(tmp_path, data))
