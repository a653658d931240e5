"""Brings the whole lab up, and down again."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..protocol.addresses import Endpoint
from ..protocol.errors import DnsurveyError
from .hierarchy import serve_hierarchy
from .hosts import Hosts
from .layout import PROBE_SERVER, PROBE_ZONE, Layout, root_hints
from .population import Host, as_table_text, make_population
from .programs import installed, own_server
from .real_resolvers import CAST, RealResolver
from .stations import Stations

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Internet:
    layout: Layout
    folder: Path
    db: Path
    stations: Stations
    hosts: list[Host]
    real: dict[str, RealResolver]

    @property
    def as_table(self) -> Path:
        return self.folder / "lab-asn.tsv"

    @property
    def root_hints(self) -> Path:
        return self.folder / "root.hints"

    def scan_arguments(self, targets: str) -> list[object]:
        port = [] if self.layout.port == 53 else ["--port", self.layout.port]
        return ["scan", targets, "--zone", PROBE_ZONE, *port, "--allow-reserved", "--db", self.db]


@contextlib.contextmanager
def internet(layout: Layout, folder: Path, db: Path) -> Iterator[Internet]:
    """The real probe server runs in it, and stores into `db`."""
    folder, db = folder.absolute(), db.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    server = Endpoint(PROBE_SERVER, layout.port)
    with contextlib.ExitStack() as stack:
        stations = stack.enter_context(Stations(seed=layout.seed))
        lab = Internet(layout, folder, db, stations, make_population(layout.resolvers, layout.seed), {})
        lab.as_table.write_text(as_table_text())
        lab.root_hints.write_text(root_hints())
        serve_hierarchy(stations, {PROBE_ZONE: PROBE_SERVER}, layout.port)
        stack.enter_context(own_server(["serve", PROBE_ZONE, "--listen", server, "--db", db], folder / "serve.log"))
        Hosts(stations, lab.hosts, layout.port, server)
        for name, resolver in CAST.items():
            has_upstream = resolver.program != "dnsmasq" or "Unbound" in lab.real
            if layout.isolated and has_upstream and installed(resolver.program):
                try:
                    stack.enter_context(resolver.start(folder))
                    lab.real[name] = resolver
                except DnsurveyError as error:
                    log.warning("the lab goes on without %s: %s", name, error)
        if not layout.isolated:
            log.info("no network namespace can be made here, so the lab has simulated hosts only, on loopback")
        stations.loss = layout.loss
        yield lab
