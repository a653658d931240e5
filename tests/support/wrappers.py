"""Each encapsulation and link type, as a function from an IP packet's bytes to a frame's."""

import struct

from scapy.layers.inet import IP, UDP

hexed = bytes.fromhex
MACS = hexed("020000000002 020000000001")
MAKERS_MACS = hexed("00000c0f0f01 00000c0f0f02")  # tshark finds pseudowires by known makers' addresses
TIME = 1_700_000_000


def pcap(link, frames, snap=65535, magic=0xA1B2C3D4, extra=b"", time=TIME):
    """Frames are a quarter of a second apart."""
    records = (
        struct.pack("<4I", time + n // 4, n % 4 * 250_000, len(frame[:snap]), len(frame)) + extra + frame[:snap]
        for n, frame in enumerate(map(bytes, frames))
    )
    return struct.pack("<IHHiIII", magic, 2, 4, 0, 0, snap, link) + b"".join(records)


def by_family(packet, four, six):
    return hexed(four if packet[0] >> 4 == 4 else six)


def typed(packet):
    return by_family(packet, "0800", "86dd") + packet


def frame(packet, macs=MACS):
    return macs + typed(packet)


def ppp(packet):
    return by_family(packet, "0021", "0057") + packet


def snap(packet):
    return hexed("aaaa03 000000") + typed(packet)


def sized(data, more=0):
    return (len(data) + more).to_bytes(2) + data


def ether(header, payload):
    return MACS + hexed(header) + payload


def in_ip(protocol, header, payload):
    return frame(bytes(IP(src="198.51.100.1", dst="198.51.100.2", proto=protocol) / (hexed(header) + payload)))


def in_udp(port, header, payload, source=None):
    outer = IP(src="198.51.100.1", dst="198.51.100.2") / UDP(sport=source or 50000 + port % 997, dport=port)
    return frame(bytes(outer / (hexed(header) + payload)))


def gtp(flags, header, packet):
    body = hexed(header) + packet
    return in_udp(2152, f"{flags}ff {len(body):04x} 00000001", body)


def wifi(packet, control="0801", more=""):
    return hexed(control + "0000") + MACS + MACS[:6] + hexed("1000" + more) + snap(packet)


def aggregate(packet):
    other = MACS + sized(hexed("aaaa03 000000 88b5") + bytes(28)) + bytes(2)
    return hexed("88010000") + MACS + MACS[:6] + hexed("1000 8000") + other + MACS + sized(snap(packet))


def ipv6_around(packet):
    header = hexed("60000000") + len(packet).to_bytes(2) + by_family(packet, "0440", "2940")
    return header + hexed("20010db8" + "00" * 11 + "0a" + "20010db8" + "00" * 11 + "0b") + packet


def nflog(packet, order):
    attributes = struct.pack(f"{order}HH4sHH4s", 8, 1, b"\x08\0\1\0", 6, 10, b"a")
    payload = struct.pack(f"{order}HH", 4 + len(packet), 9) + packet + bytes(-len(packet) % 4)
    return by_family(packet, "02", "0a") + bytes(3) + attributes + payload


def erf(packet):
    body = bytes(2) + frame(packet)
    return struct.pack("<II", 0, TIME) + struct.pack("!BBHHH", 2, 4, 16 + len(body), 0, len(body) - 2) + body


LABEL, VXLAN, RADIOTAP = "00064140", "08000000 00000100", hexed("00000800 00000000")

TUNNELS = {
    "MPLS": lambda p: ether("8847 00063040" + LABEL, p),
    "MPLS multicast": lambda p: ether("8848" + LABEL, p),
    "pseudowire": lambda p: ether("8847" + LABEL + "00000001", frame(p, MAKERS_MACS)),
    "pseudowire without a control word": lambda p: ether("8847" + LABEL, frame(p, MAKERS_MACS)),
    "pseudowire whose MAC starts with 4": lambda p: ether("8847" + LABEL, frame(p, b"\x44" + MACS[1:])),
    "pseudowire whose MAC starts with 6": lambda p: ether("8847" + LABEL, frame(p, b"\x60" + MACS[1:])),
    "MPLS in GRE": lambda p: in_ip(47, "00008847" + LABEL, p),
    "MPLS in UDP": lambda p: in_udp(6635, LABEL, p),
    "MPLS in IP": lambda p: in_ip(137, LABEL, p),
    "PPPoE": lambda p: ether("8100 0001 8864 11000001", sized(ppp(p))),
    "PPPoE with a short protocol": lambda p: ether("8864 11000001", sized(ppp(p)[1:])),
    "multilink PPP": lambda p: ether("8864 11000001", sized(hexed("003d c0000001") + ppp(p))),
    "bridged PPP": lambda p: ether("8864 11000001", sized(hexed("0031 0001") + frame(p))),
    "ERSPAN I": lambda p: in_ip(47, "000088be", frame(p)),
    "ERSPAN II": lambda p: in_ip(47, "100088be 00000001 10010001 00000000", frame(p)),
    "ERSPAN III": lambda p: in_ip(47, "100022eb 00000001 20010001 00000000 00000000", frame(p)),
    "ERSPAN III with a subheader": lambda p: in_ip(47, "000022eb 20010001 00000000 000000010c" + "00" * 7, frame(p)),
    "ERSPAN III of IP": lambda p: in_ip(47, "000022eb 20010001 00000000 00000800", p),
    "GRE with a route": lambda p: in_ip(47, "40006558 00000000 08000004 c0000201 00000000", frame(p)),
    "GRE in UDP": lambda p: in_udp(4754, "0000", typed(p)),
    "WCCP": lambda p: in_ip(47, "0000883e 00000000", frame(ipv6_around(p))[14:]),
    "Aruba": lambda p: in_ip(47, "00008200", wifi(p)),
    "PPTP": lambda p: in_ip(47, f"3081880b {len(p) + 4:04x}0001 00000001 00000001 ff03", ppp(p)),
    "VXLAN": lambda p: in_udp(4789, VXLAN, frame(p)),
    "VXLAN from its port": lambda p: in_udp(50000, VXLAN, frame(p), 4789),
    "VXLAN on Linux's port": lambda p: in_udp(8472, VXLAN, frame(p)),
    "VXLAN-GPE": lambda p: in_udp(4790, "0c0000", by_family(p, "01", "02") + bytes(4) + p),
    "NSH in VXLAN-GPE": lambda p: in_udp(4790, "0c000004 00000100 0fc20203 000001ff", frame(p)),
    "NSH": lambda p: ether("894f 0fc601", by_family(p, "01", "02") + bytes(20) + p),
    "Geneve": lambda p: in_udp(6081, "02006558 00000100 01080101 00000000", frame(p)),
    "Geneve of IP": lambda p: in_udp(6081, "0000", typed(p)[:2] + bytes(4) + p),
    "GTP-U": lambda p: gtp("30", "", p),
    "GTP-U with a number": lambda p: gtp("32", "00010000", p),
    "GTP-U with extensions": lambda p: gtp("34", "00000085 01100940 01086800", p),
    "L2TP": lambda p: in_udp(1701, "0002 00010001 ff03", ppp(p)),
    "L2TP with every field": lambda p: in_udp(1701, f"4a02 {len(p) + 18:04x} 00010001 00000000 0002 0000", ppp(p)),
    "L2TPv3": lambda p: in_ip(115, "00000001 01020304", frame(p)),
    "Teredo": lambda p: in_udp(3544, "", ipv6_around(p)),
    "Teredo with indicators": lambda p: in_udp(3544, "00010000" + "00" * 9 + "0000 ffff 3ffffdfe", ipv6_around(p)),
    "AYIYA": lambda p: in_udp(5072, "41521129" + "00" * 40, ipv6_around(p)),
    "CAPWAP": lambda p: in_udp(5247, "00100200 00000000", frame(p)),
    "CAPWAP of 802.11, swapped": lambda p: in_udp(5247, "00100300 00000000", wifi(p, "0108")),
    "CAPWAP of 802.11": lambda p: in_udp(5247, "00100300 00000000", wifi(p)),
    "TZSP": lambda p: in_udp(37008, "01000001 00 0a0130 01", frame(p)),
    "LISP": lambda p: in_udp(4341, "00" * 8, p),
    "EtherIP": lambda p: in_ip(97, "3000", frame(p)),
    "Ethernet in IP": lambda p: in_ip(143, "", frame(p)),
    "802.1ah": lambda p: ether("88a8 0001 88e7 00000001", frame(p)),
    "802.1BR": lambda p: ether("893f 000000010000", typed(p)),
    "802.1CB": lambda p: ether("f1c1 00000001", typed(p)),
    "HSR": lambda p: ether(f"892f {len(p) + 6:04x} 0001", typed(p)),
    "VN-Tag": lambda p: ether("8926 00000001", typed(p)),
    "Cisco MetaData": lambda p: ether("8909 010100010001", typed(p)),
    "Arista": lambda p: ether("d28b 00010010" + "00" * 8, typed(p)),
    "FabricPath": lambda p: ether("8903 0060", frame(p) + bytes(4)),
    "ISL": lambda p: hexed("01000c000000") + MACS[6:] + sized(hexed("aaaa0300000c 000200000000") + frame(p) + bytes(4)),
    "TRILL": lambda p: ether("22f3 0045 00010002 00000000", frame(p)),
    "MACsec": lambda p: ether("88e5 2000 00000001" + "00" * 8, typed(p) + bytes(16)),
    "LLC": lambda p: MACS + sized(snap(p)),
    "LLC in a VLAN": lambda p: ether("8100 0001", sized(snap(p))),
}
TUNNELS["nested"] = lambda p: TUNNELS["ERSPAN II"](in_udp(4789, VXLAN, TUNNELS["MPLS"](gtp("30", "", p)[14:]))[14:])

LINKS = {
    "PPP": (9, lambda p: hexed("ff03") + ppp(p)),
    "PPP without an address": (9, ppp),
    "PPP_SERIAL": (50, lambda p: hexed("ff03") + ppp(p)),
    "PPP_SERIAL of Cisco": (50, lambda p: hexed("0f00") + typed(p)),
    "PPP_ETHER": (51, lambda p: hexed("11000001") + sized(ppp(p))),
    "PPP_WITH_DIR": (204, lambda p: hexed("01ff03") + ppp(p)),
    "C_HDLC": (104, lambda p: hexed("0f00") + typed(p)),
    "SLIP": (8, lambda p: bytes(16) + p),
    "FDDI": (10, lambda p: b"\x50" + MACS + snap(p)),
    "Token Ring": (6, lambda p: b"\x10\x40" + MACS + snap(p)),
    "ATM": (100, snap),
    "Frame Relay": (107, lambda p: hexed("040103") + by_family(p, "cc", "8e") + p),
    "802.11": (105, wifi),
    "802.11 with four addresses": (105, lambda p: wifi(p, "8803", "020000000003 0000")),
    "802.11 aggregate": (105, aggregate),
    "radiotap": (127, lambda p: RADIOTAP + wifi(p, "8881", "0000 00000000")),
    "radiotap with padding": (127, lambda p: hexed("00000900 02000000 20") + wifi(p, "8801", "0000 0000")),
    "PPI": (192, lambda p: hexed("00000800 69000000") + wifi(p)),
    "Prism": (119, lambda p: hexed("44000000 90000000") + bytes(136) + wifi(p)),
    "AVS": (163, lambda p: hexed("80211001 00000040") + bytes(56) + wifi(p)),
    "NFLOG": (239, lambda p: nflog(p, "<")),
    "NFLOG, big-endian": (239, lambda p: nflog(p, ">")),
    "PFLOG": (117, lambda p: b"\x3d" + by_family(p, "02", "18") + bytes(62) + p),
    "PFLOG of OpenBSD": (117, lambda p: b"\x64" + by_family(p, "02", "18") + bytes(98) + p),
    "ENC": (109, lambda p: by_family(p, "02", "18") + bytes(11) + p),
    "IPNET": (226, lambda p: b"\1" + by_family(p, "02", "1a") + bytes(2) + len(p).to_bytes(4) + bytes(16) + p),
    "PKTAP": (258, lambda p: struct.pack("<3I96x", 108, 1, 1) + frame(p)),
    "PKTAP of macOS": (149, lambda p: struct.pack("<3I96x", 108, 1, 12) + p),
    "cooked GRE": (113, lambda p: hexed("0000 030a 0000") + bytes(8) + typed(p)),
    "cooked tun": (113, lambda p: hexed("0000 fffe 0000") + bytes(8) + typed(p)),
    "cooked LLC": (113, lambda p: hexed("0000 0001 0006") + bytes(8) + b"\0\4" + snap(p)),
    "cooked whole frame": (113, lambda p: hexed("0004 0001 0006") + bytes(8) + b"\0\3" + frame(p)),
    "cooked radiotap": (113, lambda p: hexed("0000 0323 0000") + bytes(8) + b"\0\x19" + RADIOTAP + wifi(p)),
    "Juniper": (178, lambda p: b"MGC\0" + frame(p)),
    "ERF": (197, erf),
}
