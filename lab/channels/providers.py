"""DNS providers that host many domains on real servers, and limit how fast they may be asked."""

import contextlib
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...protocol.addresses import Endpoint
from ..layout import root_hints
from ..machine.namespace import require_isolation
from ..machine.programs import answers, installed, running
from ..real.servers import RealServer
from ..simulated.authority import zone_from_text
from ..simulated.network import SimulatedNetwork
from ..simulated.root_and_tlds import serve_hierarchy, soa
from ..simulated.signing import sign

NEW_CONNECTION = "tcp dport 53 tcp flags syn / syn,ack"


@dataclass(frozen=True)
class Provider:
    """Each of its domains is on all its addresses. Its limits hold for those together."""

    name: str
    addresses: Sequence[str]
    domains: int
    program: str = "nsd"
    settings: str = ""  # in the program's own syntax
    firewall: Sequence[str] = ()  # nftables rules for packets to its addresses
    dnsdist: str = ""  # the rules of a dnsdist in front of the program
    signed: bool = True

    @property
    def names(self) -> list[str]:
        return [f"{self.name}{number}.example" for number in range(self.domains)]

    @property
    def servers(self) -> dict[str, str]:
        return {f"ns{number}.{self.name}.example.": address for number, address in enumerate(self.addresses, 1)}


@contextlib.contextmanager
def hosting(providers: Sequence[Provider], folder: Path) -> Iterator[list[object]]:
    """Yields the options with which `channels measure` finds the providers' domains."""
    require_isolation()
    folder.mkdir(parents=True, exist_ok=True)
    with SimulatedNetwork() as network, contextlib.ExitStack() as stack:
        records = ""
        for provider in providers:
            files, delegations = _write_zones(provider, folder)
            records += delegations
            _start(provider, files, folder, stack)
        (folder / "root.key").write_text(serve_hierarchy(network, {}, records=records))
        (folder / "root.hints").write_text(root_hints())
        stack.enter_context(_firewall(providers))
        yield ["--root-hints", folder / "root.hints", "--trust-anchor", folder / "root.key", "--allow-reserved"]


def _write_zones(provider: Provider, folder: Path) -> tuple[dict[str, Path], str]:
    """The files by zone, and the parent's records."""
    glue = "".join(f"{server} A {address}\n" for server, address in provider.servers.items())
    files, delegations, own = dict[str, Path](), glue, f"{provider.name}.example"
    for name in (own, *provider.names):
        servers = "".join(f"{name}. NS {server}\n" for server in provider.servers)
        zone = zone_from_text(name, f"{soa('ns.example.')}{servers}@ A 192.0.2.1\n{glue * (name == own)}")
        delegations += servers + (sign(zone, "ecdsa") if provider.signed else "")
        files[name] = folder.absolute() / f"{name}.zone"
        files[name].write_text(zone.to_text(relativize=False))
    return files, delegations


def _start(provider: Provider, files: dict[str, Path], folder: Path, stack: contextlib.ExitStack) -> None:
    backend = provider.addresses[0].replace("127.0.", "127.1.", 1)
    addresses = [backend] if provider.dnsdist else provider.addresses
    stack.enter_context(RealServer(provider.program, addresses, files, provider.settings).start(folder))
    if provider.dnsdist:
        lines = ['setSecurityPollSuffix("")', *(f'addLocal("{address}:53")' for address in provider.addresses)]
        lines += [f'newServer("{backend}:53"):setUp()', provider.dnsdist]
        (path := folder.absolute() / f"{provider.name}.lua").write_text("\n".join(lines))
        is_ready = answers(Endpoint(provider.addresses[0]), next(iter(files)))
        stack.enter_context(running(["dnsdist", "--supervised", "-C", path], path.with_suffix(".log"), is_ready))


@contextlib.contextmanager
def _firewall(providers: Sequence[Provider]) -> Iterator[None]:
    def nft(text: str) -> None:
        subprocess.run([installed("nft") or "nft", "-f", "-"], input=text, text=True, check=True)

    rules = "".join(f"ip daddr {{ {', '.join(p.addresses)} }} {rule};\n" for p in providers for rule in p.firewall)
    nft(f"table ip limits {{ chain in {{ type filter hook input priority 0;\n{rules} }}; }}")
    try:
        yield
    finally:
        nft("delete table ip limits")
