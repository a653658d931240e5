"""Real authoritative servers, with NOTIFY off, and rate limiting too unless their settings turn it on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...protocol.addresses import Endpoint
from ..layout import root_hints
from ..machine.namespace import add_address, require_isolation
from ..machine.programs import Running, answers, running


@dataclass(frozen=True)
class RealServer:
    """NSD, Knot or BIND, with the zones that it is to serve."""

    program: str  # nsd, knotd or named
    addresses: Sequence[str]
    zones: Mapping[str, Path]
    settings: str = ""  # in the program's own syntax
    launcher: Sequence[str] = ()

    def start(self, folder: Path) -> Running:
        """Writes its configuration under `folder`, and returns a context in which it runs."""
        require_isolation()
        home = folder.absolute() / f"{self.program}-{self.addresses[0].replace(':', '_')}"
        home.mkdir(parents=True, exist_ok=True)
        text, options = _SETUPS[self.program](self, home)
        (home / "server.conf").write_text(text)
        first, last = next(iter(self.zones)), next(reversed(list(self.zones)))
        checks = [answers(Endpoint(self.addresses[0]), zone) for zone in (first, last)]
        arguments = [*self.launcher, self.program, *options, "-c", home / "server.conf"]
        return running(arguments, home / f"{self.program}.log", lambda: all(check() for check in checks), 180)


def _nsd(server: RealServer, home: Path) -> tuple[str, list[str]]:
    lines = ["server:", *(f"ip-address: {address}" for address in server.addresses)]
    lines += [f'{key}: ""' for key in ("username", "database", "pidfile", "xfrdfile")]
    lines += [
        f'zonelistfile: "{home}/zones"',
        f'xfrdir: "{home}"',
        "rrl-ratelimit: 0",
        "rrl-whitelist-ratelimit: 0",
    ]
    lines += ["tcp-count: 1000", server.settings, "remote-control:", "control-enable: no"]
    lines += [f'zone:\nname: "{name}"\nzonefile: "{path}"' for name, path in server.zones.items()]
    return "\n".join([*lines, ""]), ["-d"]


def _knot(server: RealServer, home: Path) -> tuple[str, list[str]]:
    lines = ["server:", f"  listen: [{', '.join(server.addresses)}]", f"  rundir: {home}", "  udp-workers: 1"]
    lines += ["  tcp-workers: 1", server.settings, "database:", f"  storage: {home}"]
    lines += ["template:", "  - id: default", "    zonefile-sync: -1", "    journal-content: none"]
    lines += ["    global-module: mod-rrl/default"] * ("mod-rrl:" in server.settings) + ["zone:"]
    lines += [f"  - domain: {name}\n    file: {path}" for name, path in server.zones.items()]
    return "\n".join([*lines, ""]), []


def _bind(server: RealServer, home: Path) -> tuple[str, list[str]]:
    for address in server.addresses:
        add_address(address)
    listen = "".join(f"{address}; " for address in server.addresses)
    zones = "".join(f'zone "{name}" {{ type primary; file "{path}"; }};\n' for name, path in server.zones.items())
    (home / "root.hints").write_text(root_hints())
    text = f"""options {{
            directory "{home}"; pid-file none; session-keyfile none;
            listen-on {{ {listen} }}; listen-on-v6 {{ none; }};
            recursion no; notify no; dnssec-validation no; check-names primary ignore;
            {server.settings}
        }};
        controls {{ }};
        zone "." {{ type hint; file "root.hints"; }};
        logging {{
            channel to_file {{ file "queries.log"; print-time yes; }};
            category queries {{ to_file; }};
            category default {{ default_stderr; }};
        }};
        {zones}"""
    return text, ["-f", "-4", "-n", "1"]


_SETUPS: dict[str, Callable[[RealServer, Path], tuple[str, list[str]]]] = {
    "nsd": _nsd,
    "knotd": _knot,
    "named": _bind,
}
