"""`dpar ingest` on 20 million packets from 200,000 clients, beside tshark and bare decompression."""

import json
import random
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from harness import CORES, Figures, cached, compare, headline, sized, timed, verify
from isal import igzip

from dnsurvey.lab.dpar.captures import PCAP_HEADER, START, pcap_record, query_frame
from dnsurvey.lab.machine.programs import DNSURVEY

PACKETS, CLIENTS, FILES = sized(20_000_000, 8000), sized(200_000, 100), 8
LONGER = 4  # the files for two cores, so that start-up does not decide the ratio
TSHARK_PACKETS = sized(250_000, 100)  # it slows down as it goes, so a short file favours it

DECOMPRESS = """
import sys
from isal import igzip
with igzip.open(sys.argv[1]) as file:
    while file.read(1 << 18):
        pass
"""


def records(count: int, addresses: list[bytes], draw: random.Random, first: int) -> bytes:
    """Clients in random order, the worst case for the cache: 15% IPv6, 10% with cookies, 1% over TCP."""
    transports = draw.choices(("udp", "cookie", "tcp"), (89, 10, 1), k=count)
    pairs = zip(draw.choices(addresses, k=count), transports, strict=True)
    return b"".join(
        pcap_record(query_frame(a, kind, n), START + n // 10_000) for n, (a, kind) in enumerate(pairs, first)
    )


def run(folder: Path) -> None:
    write_captures(folder)
    measure(folder)


def write_captures(folder: Path) -> None:
    draw = random.Random(1)
    numbers = np.random.default_rng(1).choice(2**24, CLIENTS, replace=False).tolist()
    addresses = [
        (0x20010DB8 << 96 | n << 72 | 1).to_bytes(16) if n % 20 < 3 else (10 << 24 | n).to_bytes(4) for n in numbers
    ]
    (folder / "parts").mkdir()
    (folder / "one").write_bytes(PCAP_HEADER + pcap_record(query_frame(addresses[0], "udp", 0), START))
    (folder / "small").write_bytes(PCAP_HEADER + records(TSHARK_PACKETS, addresses, draw, 0))
    with open(folder / "plain", "wb") as plain, igzip.open(folder / "gzip", "wb") as packed:
        for index in range(FILES):
            part = records(PACKETS // FILES, addresses, draw, index * PACKETS // FILES)
            (folder / f"parts/{index}").write_bytes(PCAP_HEADER + part)
            for file in (plain, packed):
                file.write(PCAP_HEADER * (index == 0) + part)
    (folder / "long").mkdir()
    for index in range(FILES):
        with open(folder / f"long/{index}", "wb") as file:
            for turn in range(LONGER):
                file.write((folder / f"parts/{(index + turn) % FILES}").read_bytes()[len(PCAP_HEADER) * bool(turn) :])


def measure(folder: Path) -> None:
    def ours(name: str, packets: int = PACKETS, cores: Sequence[int] = CORES[:1]) -> Figures:
        (db := folder / "ingest.db").unlink(missing_ok=True)
        path = cached(folder / name)
        usage = timed([*DNSURVEY, "dpar", "ingest", path, "--db", db, "--jobs", len(cores), "--json"], *cores)
        result = json.loads(usage.output)
        verify(sum(result["queries"].values()) == sum(result["packets"].values()) == packets, usage.output)
        return {"packets/CPU s": packets / usage.cpu, **usage.figures}

    def tshark() -> Figures:
        fields = ["-e", "ip.src", "-e", "ipv6.src", "-e", "tcp.dstport", "-e", "dns.opt.code"]
        usage = timed(
            ["tshark", "-n", "-r", cached(folder / "small"), "-Y", "dns.flags.response == 0", "-T", "fields", *fields]
        )
        verify(usage.output.count("\n") == TSHARK_PACKETS, "tshark missed queries")
        return {"packets/CPU s": TSHARK_PACKETS / usage.cpu, **usage.figures}

    result = compare(
        f"Counting queries by client: {PACKETS:,} packets, {CLIENTS:,} clients",
        {
            "plain": lambda: ours("plain"),
            "plain, an eighth": lambda: ours("parts/0", PACKETS // FILES),
            "plain, one packet": lambda: {"seconds": ours("one", 1)["seconds"]},
            f"tshark, {TSHARK_PACKETS:,} packets": tshark,
            "gzip, two cores": lambda: ours("gzip", cores=CORES[:2]),
            "decompressing alone": lambda: {
                "seconds": timed([sys.executable, "-c", DECOMPRESS, cached(folder / "gzip")]).seconds
            },
            "8 files, one core": lambda: ours("long", LONGER * PACKETS),
            "8 files, two cores": lambda: ours("long", LONGER * PACKETS, CORES[:2]),
        },
    )
    plain, eighth, _, peer, packed, unpacking, one, two = result.values()
    headline("plain / tshark", plain["packets/CPU s"] / peer["packets/CPU s"])
    headline("gzip time on two cores / decompressing alone", packed["seconds"] / unpacking["seconds"])
    headline("two cores / one", one["seconds"] / two["seconds"])
    headline("memory / memory for an eighth of the packets", plain["MB"] / eighth["MB"])
