"""`channels measure` with the rate limits off, on 15,000 lab domains."""

import contextlib
import json
from pathlib import Path

from harness import CORES, REPEATS, Figures, compare, headline, sized, timed, verify

from dnsurvey.lab.layout import ROOT, TLD, root_hints
from dnsurvey.lab.machine.programs import DNSURVEY
from dnsurvey.lab.real.servers import RealServer
from dnsurvey.lab.simulated.root_and_tlds import soa

DOMAINS, PROVIDERS = sized(15_000, 50), 50


def write_zones(folder: Path, count: int) -> list[RealServer]:
    """Each domain is a zone of its own, on the two servers of one of the providers."""
    hosts = {f"ns{n}.host{p}.example.": f"127.0.{10 + n}.{p + 1}" for p in range(PROVIDERS) for n in (1, 2)}
    texts = {".": f"@ NS a.root.\na.root. A {ROOT}\nexample. NS ns.example.\nns.example. A {TLD}\n"}
    tld = [f"@ NS ns\nns A {TLD}\n", *(f"{name} A {address}\n" for name, address in hosts.items())]
    for p in range(PROVIDERS):
        texts[f"host{p}"] = f"@ NS ns1.host{p}.example.\n@ NS ns2.host{p}.example.\n@ A 192.0.2.1\n"
        texts[f"host{p}"] += f"ns1 A 127.0.11.{p + 1}\nns2 A 127.0.12.{p + 1}\n"
    zones = {f"host{p}.example": p for p in range(PROVIDERS)} | {f"d{n}.example": n % PROVIDERS for n in range(count)}
    tld += [f"{zone}. NS ns{n}.host{p}.example.\n" for zone, p in zones.items() for n in (1, 2)]
    files = {}
    for name, text in {**texts, "example": "".join(tld)}.items():
        files[name] = folder / f"{name}zone"
        files[name].write_text(f"$TTL 3600\n{soa('ns.example.')}{text}")
    return [
        RealServer("nsd", [ROOT], {".": files["."]}),
        RealServer("nsd", [TLD], {"example": files["example"]}),
        RealServer("nsd", list(hosts.values()), {zone: files[f"host{p}"] for zone, p in zones.items()}),
    ]


def measured(folder: Path, count: int, repeats: int = REPEATS) -> Figures:
    (folder / "hints").write_text(root_hints())
    (folder / "list").write_text("".join(f"{n + 1},d{n}.example\n" for n in range(count)))

    def measure() -> Figures:
        (db := folder / "channels.db").unlink(missing_ok=True)
        options = ["--top", count, "--root-hints", folder / "hints", "--allow-reserved", "--rate", 0, "--db", db]
        usage = timed([*DNSURVEY, "channels", "measure", folder / "list", *options, "--json"], *CORES)
        report = json.loads(timed([*DNSURVEY, "channels", "report", "--db", db, "--json"], *CORES).output)
        verify([report["measured"], *map(report["support"].get, ("tcp", "udq"))] == [count, 1, 1], "wrong verdicts")
        sent = sum(json.loads(usage.output)["counters"][f"{way}_queries"] for way in ("udp", "tcp"))
        return {**usage.figures, "queries/domain": sent / count}

    with contextlib.ExitStack() as stack:
        for server in write_zones(folder, count):
            stack.enter_context(server.start(folder))
        return compare(f"Measuring {count:,} domains", {"measure": measure}, repeats)["measure"]


def run(folder: Path) -> None:
    headline("domains a second", DOMAINS / measured(folder, DOMAINS)["seconds"])
    headline("MB for ten times as many", measured(folder, sized(10 * DOMAINS, DOMAINS), repeats=1)["MB"])
