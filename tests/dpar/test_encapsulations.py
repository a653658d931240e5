"""Queries inside tunnels and on unusual links, and the packets that cannot be looked into."""

import struct
import subprocess
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6

from dnsurvey.analysis.dpar.accounts import packets_table, unread_packets
from dnsurvey.inputs.captures.packets import OUTCOME_NAMES
from dnsurvey.transport.streams import framed
from support.captures import CLIENT, SERVER, SERVER6, counted, query, segment, tshark_counts, udp
from support.commands import run, run_json, saved, sql
from support.wrappers import LINKS, MACS, TIME, TUNNELS, VXLAN, ether, frame, in_ip, in_udp, pcap, wifi

CASES = {**{name: (1, wrap) for name, wrap in TUNNELS.items()}, **LINKS}
BEYOND_TSHARK = {
    "pseudowire whose MAC starts with 4",
    "pseudowire whose MAC starts with 6",
    "ERSPAN III of IP",
    "VXLAN on Linux's port",
    "L2TPv3",
    "CAPWAP of 802.11",
    "SLIP",
    "NFLOG, big-endian",
}


def sample(name):
    """A case's frames, and their queries. Each case has clients of its own."""
    number = list(CASES).index(name) + 1
    four, six = f"203.0.113.{number}", f"2001:db8:1::{number:x}"
    packets = [
        udp(client=four),
        IPv6(src=six, dst=SERVER6) / UDP(sport=4000, dport=53) / query(cookie=True),
        IP(src=four, dst=SERVER) / TCP(sport=4000, dport=53, flags="PA") / framed(query()),
    ]
    return [CASES[name][1](bytes(p)) for p in packets], Counter([(four, "udp"), (six, "cookie"), (four, "tcp")])


@pytest.mark.parametrize("name", CASES)
def test_queries_are_found_and_no_cut_passes_for_harmless(name, tmp_path):
    frames, expected = sample(name)
    found, capture = counted(saved(tmp_path, pcap(CASES[name][0], frames)))
    assert (found, capture.packets, capture.losses) == (expected, {"udp_query": 2, "tcp_data": 1}, {})
    cuts = [frames[0][:size] for size in range(len(frames[0]))]
    _, capture = counted(saved(tmp_path, pcap(CASES[name][0], cuts)))
    assert capture.packets["udp_query"] + unread_packets(capture.packets, capture.losses) == len(cuts), capture


def test_tshark_finds_the_same(tmp_path):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    names = [name for name in CASES if name not in BEYOND_TSHARK]
    data = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    data += b"".join(block(1, struct.pack("<HHI", CASES[name][0], 0, 65535)) for name in names)
    for index, name in enumerate(names):
        data += b"".join(block(6, struct.pack("<5I", index, 0, 1, len(f), len(f)) + f) for f in sample(name)[0])
    theirs, _ = tshark_counts(path := saved(tmp_path, data))
    assert [name for name in names if sample(name)[1] - theirs] == []
    assert counted(path)[0] == theirs


def test_a_query_from_a_tunnels_port_is_a_query(tmp_path):
    ports = (1194, 1701, 2152, 3544, 4500, 4754, 4789, 4790, 5072, 5247, 6081, 6343, 6635, 8472, 37008)
    frames = [in_udp(53, "", query(), port) for port in ports] + [in_udp(123, "", b"\x23" + bytes(47), 6081)]
    found, capture = counted(saved(tmp_path, pcap(1, frames)))
    assert found == {("198.51.100.1", "udp"): len(ports)} and not unread_packets(capture.packets, capture.losses)


def test_nesting_has_a_limit(tmp_path):
    frames = [frame(bytes(udp()))]
    for _ in range(16):
        frames.append(in_udp(4789, VXLAN, frames[-1]))
    assert counted(saved(tmp_path, pcap(1, frames)))[1].packets == {"udp_query": 16, "bad_headers": 1}


def test_the_modified_magic(tmp_path):
    path = saved(tmp_path, pcap(1, [frame(bytes(udp()))] * 2, magic=0xA1B2CD34, extra=bytes(8)))
    assert counted(path)[0] == tshark_counts(path)[0] == {(CLIENT, "udp"): 2}


ESP, ARP = in_ip(50, "00000001 00000001", bytes(40)), ether("0806 0001", bytes(26))
RESPONSE = IP(src=SERVER, dst=CLIENT) / UDP(sport=53, dport=4000) / (b"\0\7\x80" + bytes(300))
SKIPS = {
    "ESP": (1, ESP, 1),
    "ESP in UDP": (1, in_udp(4500, "00000001", bytes(40)), 1),
    "WireGuard": (1, in_udp(40000, "04000000", bytes(92)), 1),
    "encrypted MACsec": (1, ether("88e5 2c00", bytes(60)), 1),
    "encrypted PPP": (9, b"\xfd" + bytes(40), 1),
    "encrypted 802.11": (105, wifi(bytes(udp()), "0841")[:24] + bytes(range(60)), 1),
    "unknown EtherType": (1, ether("4305", bytes(60)), 1),
    "unknown GRE": (1, in_ip(47, "00001234", bytes(40)), 1),
    "a piece of a query": (1, frame(bytes(fragment(udp(query(padding=300)), 104)[0])), 1),
    "a piece of a response": (1, frame(bytes(fragment(RESPONSE, 104)[0])), 0),
    "ARP": (1, ARP, 0),
    "ARP in VXLAN": (1, in_udp(4789, VXLAN, ARP), 0),
    "spanning tree": (1, MACS + b"\0\x26\x42\x42\x03" + bytes(35), 0),
    "LCP": (9, b"\xff\3\xc0\x21" + bytes(8), 0),
    "a beacon": (105, b"\x80" + bytes(60), 0),
    "IKE": (1, in_udp(4500, "00000000", bytes(40)), 0),
    "OSPF": (1, in_ip(89, "", bytes(40)), 0),
    "a cut header of another port": (1, frame(bytes(IP(src=CLIENT, dst=SERVER) / TCP(dport=443)))[:40], 0),
}


@pytest.mark.parametrize("name", SKIPS)
def test_what_could_hide_queries_is_told_from_what_cannot(name, tmp_path):
    link, packet, unread = SKIPS[name]
    found, capture = counted(saved(tmp_path, pcap(link, [packet])))
    assert not found and unread_packets(capture.packets, capture.losses) == unread


def test_every_outcome_has_a_row():
    assert len(packets_table(dict.fromkeys(OUTCOME_NAMES, 1)).rows) == len(OUTCOME_NAMES) + 1


def test_a_notable_share_of_one_file_is_said_beside_the_result(tmp_path, db):
    (folder := tmp_path / "tree").mkdir()
    saved(folder, pcap(1, [frame(bytes(udp()))] * 2000 + [ESP]), "large.pcap")
    saved(folder, pcap(1, [ESP, frame(bytes(udp())), ARP, ARP]), "small.pcap")
    for command in (("ingest", folder), ("landscape",)):
        text = " ".join(run("dpar", *command, "--db", db).stdout.split())
        assert "small.pcap: 1 of 4 packets (25.0%) could not be looked into" in text and "large.pcap" not in text


def test_a_client_inside_mpls_is_not_locked_out(tmp_path, db):
    frames = [TUNNELS["MPLS"](bytes(udp())), frame(bytes(udp(query(cookie=True), "192.0.2.2")))]
    run("dpar", "ingest", saved(tmp_path, pcap(1, frames)), "--db", db)
    (record,) = run_json("dpar", "zone", "192.0.2.0/24", "--db", db)["records"]
    assert (record["text"], record["held_back"]) == ("v=dpar1 udp", {"192.0.2.0/24": [CLIENT]})


@pytest.mark.slow
def test_tcp_queries_cut_by_the_snap_length_count_as_in_tshark(tmp_path, db):
    one = framed(query())
    frames = [segment(0, flags="S"), *(segment(1 + n * len(one), one) for n in range(3))]
    for snap in (60, 68, 96):
        path = saved(tmp_path, pcap(1, frames, snap))
        assert counted(path)[0] == tshark_counts(path)[0] == {(CLIENT, "tcp"): 3}
    assert "3 TCP queries were cut by the capture's snap length" in run("dpar", "ingest", path, "--db", db).stdout


@given(st.sets(st.integers(1, 229), max_size=8), st.integers(54, 130), st.randoms())
@pytest.mark.slow
def test_under_any_snap_length_a_tcp_query_is_counted_once_or_reported(tmp_path_factory, cuts, snap, draw):
    stream = framed(query()) * 5
    edges = [0, *sorted(cuts), len(stream)]
    pieces = [segment(1 + edges[n], stream[edges[n] : edges[n + 1]]) for n in range(len(edges) - 1)] * 2
    draw.shuffle(pieces)
    found, capture = counted(saved(tmp_path_factory.getbasetemp(), pcap(1, [segment(0, flags="S"), *pieces], snap)))
    assert found.total() == 5 or (found.total() < 5 and unread_packets(capture.packets, capture.losses))


def test_a_udp_query_cut_inside_its_header_counts_as_in_tshark(tmp_path):
    path = saved(tmp_path, pcap(1, [frame(bytes(udp()))], 48))
    assert counted(path)[0] == tshark_counts(path)[0] == {(CLIENT, "udp"): 1}


@pytest.mark.parametrize("form", ["pcap", "nsecpcap", "pcapng"])
def test_the_first_and_last_times_are_stored(tmp_path, db, form):
    path = saved(tmp_path, pcap(1, [ARP] * 7, time=TIME + 60) + pcap(1, [ARP])[24:])
    subprocess.run(["editcap", "-F", form, path, tmp_path / "converted"], check=True)
    run("dpar", "ingest", tmp_path / "converted", saved(tmp_path, pcap(1, []), "empty"), "--db", db)
    assert sql(db, "SELECT first_time, last_time FROM captures ORDER BY id") == [(TIME, TIME + 61.5), (None, None)]


def test_cut_fragments_and_mislabelled_ipv6_count_as_in_tshark(tmp_path):
    frames = [frame(bytes(piece)) for piece in fragment(udp(query(padding=300)), 104)]
    frames.append(ether("0800", sample("MPLS")[0][1][22:]))
    path = saved(tmp_path, pcap(1, frames, 120))
    assert counted(path)[0] == tshark_counts(path)[0] == {(CLIENT, "udp"): 1, ("2001:db8:1::1", "cookie"): 1}
