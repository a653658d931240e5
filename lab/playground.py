"""The lab, kept up for a person to try commands on."""

import itertools
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from ..base.errors import DnsurveyError
from .internet import Internet, internet
from .layout import OWN_RESOLVER, PROBE_ZONE, REAL_RESOLVERS, SIMULATED_RESOLVERS, Layout
from .machine.programs import wait_until
from .survey.churn import next_week

_REQUEST = "DNSURVEY_LAB_REQUEST"  # names the file whose presence asks the lab for another week


def run_playground(out: Path, layout: Layout, with_shell: bool = False) -> None:
    if with_shell and not layout.isolated:
        raise DnsurveyError("--shell needs a private network; allow user namespaces, or run it as root")
    stopped = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopped.set())
    with internet(layout, out, out / "dnsurvey.db") as lab:
        if with_shell:
            _run_shell(lab)
            return
        _print_how_to_enter(lab)
        while not stopped.wait(0.2):
            pass


def _run_shell(lab: Internet) -> None:
    request, hosts, weeks = lab.folder / "next-week", lab.hosts, itertools.count(lab.layout.seed)
    request.unlink(missing_ok=True)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    environment = os.environ | {_REQUEST: str(request), "PS1": "(lab) $ ", "PATH": path}
    print(f"This shell is inside the lab, in {lab.folder}. No packet can leave it.")
    print(f"The lab's open resolvers are in {SIMULATED_RESOLVERS}. Type `exit` to stop it.", flush=True)
    signal.signal(signal.SIGINT, lambda *_: None)
    words = ["bash", "--norc"] if shutil.which("bash") else ["sh"]
    with subprocess.Popen(words, cwd=lab.folder, env=environment) as shell:
        signal.signal(signal.SIGTERM, lambda *_: shell.send_signal(signal.SIGHUP))
        while shell.poll() is None:
            if wait_until(request.exists, 0.2):
                lab.simulated.become(hosts := next_week(hosts, next(weeks)))
                request.unlink()


def ask_for_next_week() -> None:
    if _REQUEST not in os.environ:
        raise DnsurveyError("--next-week works in the shell that `dnsurvey lab --shell` opens")
    (request := Path(os.environ[_REQUEST])).touch()
    if not wait_until(lambda: not request.exists(), 60):
        raise DnsurveyError("the lab does not answer; it may have stopped")
    print("A week has passed in the lab. Some open resolvers have gone, and others have appeared.")


def _print_how_to_enter(lab: Internet) -> None:
    print(f"Real programs: {', '.join(f'{name} at {r.address}' for name, r in lab.real.items()) or 'none'}.")
    if lab.layout.isolated:
        own_user = os.readlink("/proc/self/ns/user") != os.readlink(f"/proc/{os.getppid()}/ns/user")
        options = "--user --preserve-credentials " if own_user else ""
        print("\nThe lab has a private network. Enter it from another terminal, or start it with --shell:\n")
        print(f"  nsenter {options}--net -t {os.getpid()}")
    print("\nCommands to try:\n")
    for words in _suggestions(lab):
        print(f"  {shlex.join(['dnsurvey', *map(str, words)])}")
    print(f"\nThe lab is listening on port {lab.layout.port}. Stop it with Ctrl-C.", flush=True)


def _suggestions(lab: Internet) -> Iterator[list[object]]:
    resolver = next((real.address for real in lab.real.values()), OWN_RESOLVER)
    port = lab.layout.port
    yield ["doctor", PROBE_ZONE, "--resolver", f"{resolver}:{port}", "--db", lab.db, *["--port", port] * (port != 53)]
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
