"""`cguard` with its defence on and no attack, beside itself with the defence off, and beside Unbound."""

import contextlib
import itertools
import os
from collections.abc import Callable
from pathlib import Path

from bench_channels import write_zones
from harness import REPEATS, SUBJECT, Figures, compare, dnsperf, headline, peak_megabytes, pinned, sized

from dnsurvey.lab.layout import root_hints
from dnsurvey.lab.machine.programs import Running, own_server
from dnsurvey.lab.real.resolvers import RealResolver

# Many short turns, because a machine's speed drifts by more than the 5% that is looked for.
TURNS, NAMES = sized(5 * REPEATS, 1), sized(500, 50)


def run(folder: Path) -> None:
    (folder / "hints").write_text(root_hints())
    (folder / "hits").write_text("".join(f"d{n}.example A\n" for n in range(50)) * sized(6000, 10))

    def contender(address: str, server: Running) -> Callable[[], Figures]:
        pid, numbers = stack.enter_context(server).pid, itertools.count()
        os.sched_setaffinity(pid, [SUBJECT])

        def turn() -> Figures:
            (folder / "misses").write_text("".join(f"d{n}.example A\n" for n in itertools.islice(numbers, NAMES)))
            misses = dnsperf(address, folder / "misses", pid, seconds=60, outstanding=50)
            hits = dnsperf(address, folder / "hits", pid, seconds=1)
            return {"misses/s": misses["queries/s"], "hits/s": hits["queries/s"], "MB": peak_megabytes(pid)}

        return turn

    def ours(address: str, option: str) -> Callable[[], Figures]:
        arguments = ["cguard", "--listen", address, "--root-hints", folder / "hints", "--allow-reserved", option]
        return contender(address, own_server(arguments, folder / f"{address}.log", pinned([])))

    with contextlib.ExitStack() as stack:
        for server in write_zones(folder, TURNS * NAMES):
            stack.enter_context(server.start(folder))
        unbound = RealResolver("unbound", "127.9.0.3", settings='module-config: "iterator"')
        contenders = {
            "defence on": ours("127.9.0.1", "--defence"),
            "defence off": ours("127.9.0.2", "--no-defence"),
            "Unbound": contender("127.9.0.3", unbound.start(folder)),
        }
        on, off, peer = compare(f"Resolving {NAMES:,} new domains, then 50 cached ones", contenders, TURNS).values()
    for key in ("misses/s", "hits/s"):
        headline(f"{key}, on / off", on[key] / off[key])
    headline("misses/s, on / Unbound", on["misses/s"] / peer["misses/s"])
    headline("memory, on / off", on["MB"] / off["MB"])
