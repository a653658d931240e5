"""Captures built with scapy, and what dnsurvey and tshark count in them."""

import io
import subprocess
import tarfile
import zipfile
from collections import Counter

import dns.edns
import dns.message
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from dnsurvey.analysis.dpar.clients import address_text
from dnsurvey.inputs.captures.reader import read_capture
from dnsurvey.inputs.captures.sinks import ClientCounter
from dnsurvey.protocol.dpar import IPV4, IPV6

CLIENT, SERVER, CLIENT6, SERVER6 = "192.0.2.1", "192.0.2.53", "2001:db8::1", "2001:db8::53"


def ether():
    # With both addresses given, scapy asks the network for neither.
    return Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")


def query(cookie=False, padding=0):
    options = [dns.edns.GenericOption(12, bytes(padding))] + [dns.edns.GenericOption(10, bytes(8))] * cookie
    return dns.message.make_query("www.example", "A", use_edns=0, options=options, id=7).to_wire(max_size=65535)


def udp(payload=None, client=CLIENT):
    return IP(src=client, dst=SERVER) / UDP(sport=4000, dport=53) / (payload or query())


def segment(sequence, data=b"", flags="PA", port=4000):
    return ether() / IP(src=CLIENT, dst=SERVER) / TCP(sport=port, dport=53, seq=sequence % 2**32, flags=flags) / data


def written(path, packets, linktype=1, **options):
    wrpcap(str(path), [bytes(packet) for packet in packets], linktype=linktype, **options)
    if linktype == 0:  # which scapy takes for "not given"
        data = path.read_bytes()
        path.write_bytes(data[:20] + bytes(4) + data[24:])
    return path


def tarred(files, format=tarfile.PAX_FORMAT):
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w", format=format) as archive:
        for name, data in files.items():
            header = tarfile.TarInfo(name)
            header.size = len(data)
            archive.addfile(header, io.BytesIO(data))
    return out.getvalue()


def zipped(files):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return out.getvalue()


def counted(path):
    """Queries by (client, transport), and the capture's accounts."""
    counter = ClientCounter()
    capture = read_capture(path, counter)
    found = Counter()
    for row in counter.take():
        address = address_text(IPV4 if row["family"] == 4 else IPV6, int(row["high"]), int(row["low"]))
        found.update({(address, kind): int(row[kind]) for kind in ("udp", "cookie", "tcp")})
    return +found, capture


def tshark_counts(path):
    fields = [
        "frame.protocols",
        "ip.src",
        "ipv6.src",
        "udp.dstport",
        "tcp.dstport",
        "dns.flags.response",
        "dns.opt.code",
    ]
    command = ["tshark", "-n", "-r", str(path), "-T", "fields", *(word for field in fields for word in ("-e", field))]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    found = Counter()
    for line in lines:
        protocols, source4, source6, udp_port, tcp_port, responses, options = (f.split(",") for f in line.split("\t"))
        layers = protocols[0].split(":")
        if "icmp" in layers or "icmpv6" in layers or "53" not in (udp_port[-1], tcp_port[-1]):
            continue
        innermost = [layer for layer in layers if layer in ("ip", "ipv6")][-1]
        kind = "tcp" if tcp_port[-1] == "53" else "cookie" if "10" in options else "udp"
        found[(source4 if innermost == "ip" else source6)[-1], kind] += responses.count("0") + responses.count("False")
    return +found, len(lines)
