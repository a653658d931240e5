"""Brings the whole lab up, and down again."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import DnsurveyError
from ..protocol.addresses import Endpoint
from .channels.domains import Listed, list_text, make_domains, make_list
from .channels.name_servers import NameServers, hosted
from .layout import BOGUS_DS, BOGUS_ZONE, PROBE_SERVER, PROBE_SERVER_IPV6, PROBE_ZONE, Layout
from .machine.namespace import add_address, has_ipv6
from .machine.programs import installed, own_server
from .real.resolvers import CAST, RealResolver
from .simulated.network import SimulatedNetwork
from .survey.networks import PUBLIC_RANGES, as_table_text
from .survey.population import Host, make_population
from .survey.simulated_hosts import SimulatedHosts

log = logging.getLogger(__name__)

_ORDINARY_DOMAINS = 100


class ProbeServer(contextlib.ExitStack):
    """The real probe server, which can be stopped with `close` and started again."""

    def __init__(self, arguments: Sequence[object], log: Path) -> None:
        super().__init__()
        self._arguments, self._log = arguments, log

    def start(self, db: Path) -> None:
        self.enter_context(own_server([*self._arguments, "--db", db], self._log))


@dataclass(frozen=True)
class Internet:
    layout: Layout
    folder: Path
    db: Path
    network: SimulatedNetwork
    hosts: list[Host]
    real: dict[str, RealResolver]
    name_servers: NameServers
    listed: list[Listed]
    probe_server: ProbeServer
    simulated: SimulatedHosts
    has_ipv6: bool

    @property
    def as_table(self) -> Path:
        return self.folder / "lab-asn.tsv"

    @property
    def public_ranges(self) -> Path:
        return self.folder / "lab-public.txt"

    @property
    def top_list(self) -> Path:
        return self.folder / "lab-top.csv"

    def scan_arguments(self, targets: str, db: Path | None = None) -> list[object]:
        port = [] if self.layout.port == 53 else ["--port", self.layout.port]
        return ["scan", targets, "--zone", PROBE_ZONE, *port, "--allow-reserved", "--db", db or self.db]


@contextlib.contextmanager
def internet(layout: Layout, folder: Path, db: Path) -> Iterator[Internet]:
    """The real probe server runs in it, and stores into `db`."""
    folder, db = folder.absolute(), db.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    server = Endpoint(PROBE_SERVER, layout.port)
    if dual_stack := layout.isolated and has_ipv6():
        add_address(PROBE_SERVER_IPV6)
    with contextlib.ExitStack() as stack:
        network = stack.enter_context(SimulatedNetwork(seed=layout.seed))
        domains = make_domains(layout.seed, _ORDINARY_DOMAINS, has_ipv6())
        zones = {PROBE_ZONE: PROBE_SERVER, BOGUS_ZONE: PROBE_SERVER}
        name_servers = stack.enter_context(hosted(network, domains, folder, layout, zones, BOGUS_DS))
        hosts = make_population(layout.resolvers, layout.seed, dual_stack)
        listen = [server, PROBE_SERVER_IPV6] if dual_stack else [server]
        serving = ["serve", PROBE_ZONE, "--listen", *listen, "--bogus-zone", BOGUS_ZONE]
        probe_server, listed = ProbeServer(serving, folder / "serve.log"), make_list(domains, layout.seed)
        simulated = SimulatedHosts(network, hosts, layout.port, server)
        lab = Internet(
            layout, folder, db, network, hosts, {}, name_servers, listed, probe_server, simulated, dual_stack
        )
        lab.as_table.write_text(as_table_text())
        lab.public_ranges.write_text(PUBLIC_RANGES)
        lab.top_list.write_text(list_text(lab.listed))
        if layout.with_server:
            stack.enter_context(probe_server).start(db)
        for name, resolver in CAST.items():
            has_upstream = set(resolver.upstreams) <= {real.address for real in lab.real.values()}
            if layout.isolated and has_upstream and installed(resolver.program):
                try:
                    stack.enter_context(resolver.start(folder))
                    lab.real[name] = resolver
                except DnsurveyError as error:
                    log.warning("the lab goes on without %s: %s", name, error)
        if not layout.isolated:
            log.info("no network namespace can be made here, so the lab has simulated hosts only, on loopback")
        network.loss = layout.loss
        yield lab
