"""Records what a release promises. Run it with that release's Python, where no packet can leave:

    unshare --map-root-user --net RELEASE/bin/python tests/promises/record.py tests/promises/releases/VERSION [PART...]

It writes only the files that are missing. Never edit or remove those of a release.
"""

import gzip
import json
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import dns.edns
import dns.message
import dns.rrset
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap
from surface import PARTS, TABLES, lab, measure_options, run_installed, scan_options

AS_TABLE = """\
127.0.0.0\t127.15.255.255\t64512\tXA\tLAB-CORE
127.16.0.0\t127.16.0.255\t64513\tXA\tLAB-HOMES
127.16.1.0\t127.255.255.255\t64514\tXB\tLAB-ISP
2001:db8::\t2001:db8:0:ffff:ffff:ffff:ffff:ffff\t64514\tXB\tLAB-ISP
"""


def packets():
    """Two days of clients in both families, over UDP, with a cookie and over TCP."""
    clients = [IP(src=f"127.16.{n // 4}.{n + 1}", dst="127.0.1.1") for n in range(12)]
    clients += [IPv6(src=f"2001:db8:{n // 2}::{n + 1}", dst="2001:db8:ffff::53") for n in range(6)]
    for n, ip in enumerate(clients):
        cookie = [dns.edns.GenericOption(10, bytes(8))] * (n // 4 == 1)
        query = dns.message.make_query("www.example", "TXT", use_edns=0, options=cookie, id=n)
        response = dns.message.make_response(query)
        response.answer.append(dns.rrset.from_text("www.example.", 60, "IN", "TXT", "x" * (10 * n + 1)))
        back = type(ip)(src=ip.dst, dst=ip.src) / UDP(sport=53, dport=4000) / response.to_wire()
        exchange = [ip / UDP(sport=4000, dport=53) / query.to_wire(), back]
        if n % 5 == 4:
            exchange = [ip / TCP(sport=4000, dport=53, flags="PA") / query.to_wire(prepend_length=True)]
        for packet in exchange:
            # With both addresses given, scapy asks the network for neither.
            packet = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02") / packet
            packet.time = 1_700_000_000 + 6000 * n
            yield packet


def write_inputs(folder):
    hosts = {"id.orig_h": "127.16.0.1", "id.resp_h": "127.0.2.1"}
    answer = {"query": "www.example", "qtype": 1, "answers": ["127.0.2.1"], "TTLs": [60]}
    logs = {
        "dns.log": [{"ts": 100 * n, **hosts, "rtt": 0.02 * n, **answer} for n in (1, 2)],
        "conn.log": [{"ts": 100 * n + 0.05, **hosts, "proto": "tcp", "conn_state": "SF"} for n in (1, 2)],
    }
    for name, rows in logs.items():
        (folder / name).write_text("".join(json.dumps(row) + "\n" for row in rows))
    (folder / "asn.tsv").write_text(AS_TABLE)
    (folder / "top.txt").write_text("rsa.example\n")
    wrpcap(str(folder / "traffic.pcap"), list(packets()))


def write_database(folder, work):
    """By the release's own commands, in its lab."""
    db = work / "lab/dnsurvey.db"
    with lab(work / "lab") as inside:
        fast = ("--rate", 8000, "--subnet-rate", 0, "--db", db)
        (work / "opt-out.txt").write_text("127.16.100.0/24\n")
        first = ("--survey", "week-1", "--blocklist", work / "opt-out.txt")
        inside("scan", "127.16.0.0/17", *scan_options(5), *first, *fast)
        inside("profile", *scan_options(2), "--bogus-zone", "bogus.example", "--max-targets", 40, *fast)
        inside("scan", "127.0.2.0/28", *scan_options(2), "--db", db)
        inside("scan", "127.0.3.0/28", *scan_options(2), "--canary", "127.0.7.9", "--max-outage", 1, *fast, status=1)
        inside("scan", "--again", "found", "--from", "week-1", *scan_options(2), "--survey", "week-2", *fast)
        for top in (10, 50):
            options = [*measure_options(work / "lab"), "--top", top, "--timeout", 0.5, "--tries", 2]
            inside("channels", "measure", work / "lab/lab-top.csv", *options, "--db", db)
    run_installed("dpar", "ingest", shutil.copy(folder / "traffic.pcap", work), "--source", "lab", "--db", db)
    run_installed("forget", "127.16.101.0/24", "--yes", "--db", db)
    assert not db.with_name("dnsurvey.db-wal").exists()
    rows = {table: run_installed("export", table, "--db", db, "--format", "jsonl").splitlines() for table in TABLES}
    rows = {table: list(map(json.loads, lines)) for table, lines in rows.items()}
    (folder / "rows.json.gz").write_bytes(gzip.compress(json.dumps(rows, indent=0).encode(), mtime=0))
    shutil.copy(db, folder / "survey.db")


def record(folder, names):
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "traffic.pcap").exists():
        write_inputs(folder)
    for name in names:
        with tempfile.TemporaryDirectory() as work:
            if name == "database" and not (folder / "survey.db").exists():
                write_database(folder, Path(work))
            elif name != "database" and not (folder / f"{name}.txt").exists():
                facts = set(PARTS[name](run_installed, shutil.copytree(folder, Path(work, "files"))))
                (folder / f"{name}.txt").write_text("".join(f"{fact}\n" for fact in sorted(facts)))


if __name__ == "__main__":
    if len(sys.argv) < 2 or [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit(__doc__)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    record(Path(sys.argv[1]).absolute(), sys.argv[2:] or ["database", *PARTS])
