"""`cguard` with its defence on and no attack, beside itself with the defence off, and beside Unbound."""

import contextlib
import os
from pathlib import Path

from bench_channels import write_zones
from harness import SUBJECT, Figures, compare, dnsperf, peak_megabytes, pinned, target

from dnsurvey.lab.layout import root_hints
from dnsurvey.lab.programs import Running, own_server
from dnsurvey.lab.real_resolvers import RealResolver

ADDRESS, NAMES = "127.0.0.1", 4000


def run(folder: Path) -> None:
    (folder / "hints").write_text(root_hints())
    (folder / "misses").write_text("".join(f"d{n}.example A\n" for n in range(NAMES)))
    (folder / "hits").write_text("".join(f"d{n}.example A\n" for n in range(100)) * 10_000)

    def measure(server: Running) -> Figures:
        with server as process:
            os.sched_setaffinity(process.pid, [SUBJECT])
            misses = dnsperf(ADDRESS, folder / "misses", process.pid, seconds=60, outstanding=50)
            hits = dnsperf(ADDRESS, folder / "hits", process.pid)
            return {"misses/s": misses["queries/s"], "hits/s": hits["queries/s"], "MB": peak_megabytes(process.pid)}

    def ours(option: str) -> Figures:
        arguments = ["cguard", "--listen", ADDRESS, "--root-hints", folder / "hints", "--allow-reserved", option]
        return measure(own_server(arguments, folder / "cguard.log", pinned([])))

    with contextlib.ExitStack() as stack:
        for server in write_zones(folder, NAMES):
            stack.enter_context(server.start(folder))
        unbound = RealResolver("unbound", ADDRESS, settings='module-config: "iterator"')
        on, off, _ = compare(
            f"Resolving {NAMES:,} new domains, then 100 cached ones",
            {
                "defence on": lambda: ours("--defence"),
                "defence off": lambda: ours("--no-defence"),
                "Unbound": lambda: measure(unbound.start(folder)),
            },
        ).values()
    for key in ("misses/s", "hits/s"):
        target(f"{key}, on / off", on[key] / off[key], least=0.95)
    target("memory, on / off", on["MB"] / off["MB"], most=1.05)
