"""The lab, kept up for a person to try commands on."""

import os
import shlex
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

from .internet import Internet, internet
from .layout import PROBE_ZONE, REAL_RESOLVERS, SIMULATED_RESOLVERS, Layout


def run_playground(out: Path, layout: Layout) -> None:
    stopped = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopped.set())
    with internet(layout, out, out / "dnsurvey.db") as lab:
        print(f"Real programs: {', '.join(f'{name} at {r.address}' for name, r in lab.real.items()) or 'none'}.")
        if layout.isolated:
            own_user = os.readlink("/proc/self/ns/user") != os.readlink(f"/proc/{os.getppid()}/ns/user")
            options = "--user --preserve-credentials " if own_user else ""
            print("\nThe lab has a private network. Enter it from another terminal:\n")
            print(f"  nsenter {options}--net -t {os.getpid()}")
        print("\nCommands to try:\n")
        for words in _suggestions(lab):
            print(f"  {shlex.join(['dnsurvey', *map(str, words)])}")
        print(f"\nThe lab is listening on port {layout.port}. Stop it with Ctrl-C.", flush=True)
        while not stopped.wait(0.2):
            pass


def _suggestions(lab: Internet) -> Iterator[list[object]]:
    simulated = next(host.address for host in lab.hosts if host.role == "forwarder")
    resolver = next((real.address for real in lab.real.values()), simulated)
    yield ["doctor", PROBE_ZONE, "--resolver", f"{resolver}:{lab.layout.port}", "--db", lab.db]
    yield [*lab.scan_arguments(SIMULATED_RESOLVERS), "--rate", 2000]
    if lab.real:
        yield [*lab.scan_arguments(REAL_RESOLVERS), "--cooldown", 2]
    yield ["pools", "--db", lab.db, "--asn", lab.as_table]
    roots = [
        "--root-hints",
        lab.name_servers.root_hints,
        "--trust-anchor",
        lab.name_servers.trust_anchor,
        "--allow-reserved",
    ]
    roots += ["--port", lab.layout.port]
    yield ["channels", "measure", lab.top_list, *roots, "--rate", 0, "--timeout", 0.5, "--db", lab.db]
    yield ["channels", "report", "--db", lab.db]
    yield ["report", "--db", lab.db, "--asn", lab.as_table, "-o", lab.folder / "report.html"]
