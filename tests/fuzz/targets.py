"""Every parser that the project wrote, each with sound inputs to damage. Only DnsurveyError may come out."""

import bz2
import contextlib
import gzip
import io
import lzma
import tarfile
import zipfile

import dns.edns
import dns.message
import dns.name
import dns.rrset
import zstandard
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, fragment6
from scapy.layers.l2 import GRE, Dot1Q
from scapy.utils import PcapNgWriter

from dnsurvey.adns_probe.responder import Responder
from dnsurvey.defense.advertisements import read_advertisement
from dnsurvey.defense.guard.gate import Gate, PendingQuery
from dnsurvey.defense.guard.options import GuardOptions
from dnsurvey.defense.guard.relay import relayed
from dnsurvey.inputs.anchors import read_root_hints, read_trust_anchors
from dnsurvey.inputs.as_tables.reader import read_as_table
from dnsurvey.inputs.blocklist import read_blocklist
from dnsurvey.inputs.captures.reader import read_capture
from dnsurvey.inputs.captures.sinks import ClientCounter, SizePairs
from dnsurvey.inputs.compression import Unpacked
from dnsurvey.inputs.dpar_records import read_dpar_records
from dnsurvey.inputs.operators import read_operators
from dnsurvey.inputs.targets import read_targets
from dnsurvey.inputs.text import lines
from dnsurvey.inputs.top_list import read_top_list
from dnsurvey.inputs.zeek import read_log
from dnsurvey.protocol.addresses import Endpoint
from dnsurvey.protocol.dpar import DparRecord
from dnsurvey.protocol.names import normal_name
from dnsurvey.protocol.probe import ProbeKey
from dnsurvey.protocol.replies import ReplyRule
from dnsurvey.protocol.wire import Message
from dnsurvey.recursion.steps import LameError, ResolutionError, read_step
from dnsurvey.scanner.survey.receiver import Receiver
from dnsurvey.transport.client import parsed
from support import captures as built
from support import dnstap, wrappers
from support.as_tables import maxmind_db, mrt_dump
from support.survey import ZONE

SECRET, SOURCE, NOW = bytes(16), bytes([127, 0, 0, 1]), 1.8e9
NAME = f"{ProbeKey(SECRET).label(1)}.probe.example."
TOKENS = "0-aaaaaaaaaaaaaaaaa."
OPTIONS = [dns.edns.GenericOption(10, bytes(8) + b"\1" + bytes(15)), dns.edns.ECSOption("127.0.0.0", 24)]
RECORDS = [
    "A 192.0.2.1",
    "MX 1 a.probe.example.",
    "SOA a.probe.example. b.probe.example. 1 2 3 4 5",
    "NS a.probe.example.",
]
RECORDS += ['TXT "v=dpar1 none"', 'NAPTR 1 1 "a" "b" "" probe.example.', "CNAME probe.example.", "DNAME a.example."]


def responses():
    for start in range(len(RECORDS)):
        response = dns.message.make_response(dns.message.make_query(NAME, "TXT", use_edns=0))
        response.flags |= 0x400
        for index, record in enumerate((RECORDS * 2)[start : start + 5]):
            owner = NAME if index < 2 else "probe.example."
            response.sections[1 + index // 2].append(dns.rrset.from_text(owner, 60, "IN", *record.split(" ", 1)))
        yield response.to_wire()


def queries():
    first = Responder(ZONE, SECRET, 7).answer(dns.message.make_query(NAME, "A").to_wire(), SOURCE, 1, False, NOW)
    for name in (
        NAME,
        "probe.example.",
        dns.message.from_wire(first).answer[0][0].target,
        TOKENS + NAME,
        TOKENS * 11 + NAME,
    ):
        yield dns.message.make_query(name, "A").to_wire()
        yield dns.message.make_query(name, "TXT", use_edns=0, options=OPTIONS).to_wire()


def captures(path):
    framed = len(built.query()).to_bytes(2) + built.query()
    six = IPv6(src=built.CLIENT6, dst=built.SERVER6) / IPv6ExtHdrHopByHop()
    packets = [built.udp(), IP(src=built.CLIENT, dst=built.SERVER) / GRE() / built.udp()]
    packets += fragment(built.udp(built.query(True, 40)), 40)
    packets += fragment6(six / IPv6ExtHdrFragment() / UDP(dport=53) / built.query(padding=60), 130)
    packets.append(six / TCP(dport=53, flags="S") / framed)
    frames = [built.ether() / Dot1Q() / packet for packet in packets]
    frames += [built.segment(0, flags="S"), built.segment(11, framed[10:] + framed), built.segment(1, framed[:10])]
    yield built.written(path, frames).read_bytes()
    for link, head in ((101, b""), (113, bytes(14) + b"\x08\0"), (276, b"\x08" + bytes(19)), (0, b"\2\0\0\0")):
        yield built.written(path, [head + bytes(packet) for packet in packets[:3]], link).read_bytes()
    with PcapNgWriter(str(path)) as writer:
        writer.write(frames)
    yield path.read_bytes()


def wrapped():
    packet = bytes(built.udp())
    yield from (wrappers.pcap(1, [wrap(packet)]) for wrap in wrappers.TUNNELS.values())
    yield from (wrappers.pcap(link, [wrap(packet)]) for link, wrap in wrappers.LINKS.values())
    framed = len(built.query()).to_bytes(2) + built.query()
    yield wrappers.pcap(1, [built.segment(at * len(framed), framed * at) for at in (1, 4, 2)], snap=80)


def logs():
    kinds = (dnstap.AUTH_RESPONSE, dnstap.CLIENT_QUERY, dnstap.CLIENT_RESPONSE, dnstap.RESOLVER_QUERY)
    return [dnstap.log(dnstap.entry(kind, client) for kind in kinds) for client in (built.CLIENT, built.CLIENT6)]


def archives():
    capture = wrappers.pcap(1, [built.ether() / built.udp()])
    files = {"a.pcap": capture, "long" * 30: gzip.compress(capture, mtime=0), "._a.pcap": b""}
    tars = [built.tarred(files, format)[:4608] for format in (tarfile.GNU_FORMAT, tarfile.PAX_FORMAT)]
    return [*tars, gzip.compress(tars[0], mtime=0), built.zipped({**files, "b.zip": built.zipped(files)})]


def read_members(path):
    for member in Unpacked(path).members():
        read_capture(path, ClientCounter(), member=member)


def packed(text):
    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("list.csv", text)
    return [
        archive.getvalue(),
        *(pack(text) * 2 for pack in (gzip.compress, lzma.compress, bz2.compress, zstandard.compress)),
    ]


def make_targets(path):
    """By name, a function of bytes and its seeds. Parsers of files read them from `path`."""
    server, scanner = Responder(ZONE, SECRET, 7), Receiver(ReplyRule(ProbeKey(SECRET), ZONE.wire))
    gate, sound = Gate(GuardOptions(["probe.example"], pools="explicit"), SECRET), list(responses())
    longer = Message(dns.message.make_query(TOKENS + NAME, "TXT", use_edns=0).to_wire())

    def query(wire):
        assert len(server.answer(wire, SOURCE, 1, False, NOW) or b"") <= len(wire) + 100
        server.take()
        if isinstance(pending := gate.admit(wire, SOURCE, False, NOW), PendingQuery):
            asked = Message(pending.question(1))
            assert asked.well_formed
            large = Message(asked.reply(0, 0, b"\xc0\x0c\0\x10\0\1\0\0\0\0\0\x64" + bytes(100), 1))
            if (reply := gate.release(pending, large, NOW)) is pending:
                reply = gate.release(pending, Message(Message(pending.question(1)).reply(0, 0x400)), NOW)
            assert len(reply) <= len(wire) + 40

    def response(wire):
        scanner.receive(wire, SOURCE, 53, False, NOW)
        scanner.take()
        moved = relayed(longer, Message(wire), b"")
        assert moved is None or Message(moved).well_formed
        if (message := parsed(wire)) and message.question and not message.opcode():
            read_advertisement(message, True)
            with contextlib.suppress(LameError, ResolutionError):
                read_step(message, dns.name.from_text(NAME), 16, dns.name.from_text("example"))

    def file(*readers):
        def read(data):
            path.write_bytes(data)
            readers[len(data) % len(readers)](path)

        return read

    def word(reader):
        return lambda data: reader(data.decode(errors="surrogateescape"))

    zeek = {"ts": "time", "query": "text", "ttls": "numbers"}
    addresses = [
        b"# a\n192.0.2.0/24\n10.0.0.1-10.0.0.9 ; b\n2001:db8::/32\n",
        "saddr,x\r\n192.0.2.1,é".encode("utf-16"),
        b'start;end;mask;note\n10.0.0.0;10.0.0.9;;"a\nb"\n::ffff:10.1.0.0;;255.255.0.0;1.2.26\n',
        b'[\n{"ip": "10.0.0.1", "ports": [{"status": "open"}]},\n{"saddr": "10.0.0.2", "success": 1}\n]',
        b'{"a": [{"ip_prefix": "10.0.0.0/8"}, ["10.0.0.1", 9]], "10.1.0.0/16": {"b": ["10.2.0.0", "10.2.0.1"]}}',
        b"set a {\n\telements = { 10.0.0.1, 10.0.0.2 }\n}\nStart: 10.0.0.9\n",
        b"2|a|1|1|1|1|+0\na|XA|ipv4|10.0.0.0|256|1|b\na|XA|ipv6|2001:db8::|32|1|b\n",
        b"#masscan\nopen udp 53 10.0.0.1 1\n10.0.0.0 0.0.0.255\n",
    ]
    return {
        "query": (query, list(queries())),
        "response": (response, sound),
        "capture": (
            file(lambda p: read_capture(p, ClientCounter()), lambda p: read_capture(p, SizePairs())),
            list(captures(path)),
        ),
        "encapsulation": (file(read_members), list(wrapped())),
        "dnstap": (file(read_members), logs()),
        "archive": (file(read_members), archives()),
        "compression": (file(lambda p: list(lines(p))), packed(b"1,a.example\n" * 20)),
        "addresses": (file(lambda p: read_targets([], [p]), lambda p: read_blocklist([p], True)), addresses),
        "top list": (
            file(read_top_list),
            [
                b"      9 a.example\n    1.5E3 b.example\n",
                b'[{"rank": 1, "domain": "a.example", "b": ["c.example"]}, [2, "b.example"]]',
                b"#n\t#host_rev\n1\texample.a\nTotal\t1\n",
                b"1,a.example\n2,B.example.\n",
                "origin,rank\nhttps://bü.example:8/,1000\n".encode(),
            ],
        ),
        "AS table": (
            file(read_as_table),
            [
                b"1.0.0.0\t1.0.0.255\t13\tUS\tA b\n::1\t::9\t0\tNone\tc\n",
                b"; a\n1.0.0.0/24\t13\n",
                b"1.0.0.0\t24\t1_2,3\n",
                b'{"network": "1.0.0.0/24", "asn": "AS13", "name": "A"}\n',
                b'"1","9","0.0.0.0/28","13","A"\n"10","11","-","-","-"\n',
                b"1\t9\t5\tUS\tA\n",
                b"network,asn,as_name,country_code\n1.0.0.0/24,AS13,A,US\n::/9,,,\n",
            ],
        ),
        "MRT": (file(read_as_table), [mrt_dump()]),
        "MaxMind DB": (file(read_as_table), [maxmind_db(path)]),
        "operators": (file(lambda p: read_operators([("a", p)])), [b'{"prefixes": [{"ipv4Prefix": "10.0.0.0/8"}]}']),
        "Zeek": (
            file(lambda p: read_log(p, zeek, ["ts"])),
            [b"#fields\tts\tquery\tTTLs\n1.5\ta\t1,2\n", b'{"ts":"2020-01-01T00:00:00.5Z","query":"a","TTLs":[1]}\n'],
        ),
        "anchors": (
            file(read_root_hints, read_trust_anchors),
            [
                b". 3600 NS a.root.\na.root. A 127.0.0.1 ; b\n. IN DS 1 8 2 (\n" + b"ab" * 32 + b" )\n",
                b'<TrustAnchor><Zone>.</Zone><KeyDigest validFrom="2020-01-01T00:00:00Z"><KeyTag>1</KeyTag><Algorithm>8'
                b"</Algorithm><DigestType>2</DigestType><Digest>" + b"ab" * 32 + b"</Digest></KeyDigest></TrustAnchor>",
            ],
        ),
        "DPAR zone": (
            file(read_dpar_records),
            [b'$ORIGIN 10.in-addr.arpa.\n4 60 IN TXT ( "v=dpar1 " "tcp" )\n NS a.\n'],
        ),
        "record": (word(DparRecord.from_text), [b"v=dpar1 none " + b"0a" * 32]),
        "endpoint": (word(Endpoint.from_text), [b"[::1]:53", b"127.0.0.1:5353"]),
        "name": (word(normal_name), ["Bücher.example.".encode()]),
    }
