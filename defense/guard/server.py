"""Runs the guard: clients on one side, the backend on the other, the gate between."""

import asyncio
import ipaddress
import logging
import os
import signal
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...base.errors import DnsurveyError
from ...protocol.addresses import Endpoint
from ...transport.datagrams import Datagrams
from ...transport.metrics import Metric, log_totals, metrics_of_loop
from ...transport.server import Listeners
from ...transport.sockets import connected_socket, receive_drops
from ..enforcement import dpar_metrics, running_enforcer, through
from ..options import DparOptions, read_secret
from .backend import TcpBackend
from .gate import Gate, PendingQuery
from .name_servers import name_servers, others_among
from .options import GuardOptions
from .pump import Pump

log = logging.getLogger(__name__)

METRICS_PORT = 9153
_ZONES_AT_ONCE = 50


@dataclass(frozen=True)
class Wiring:
    """Where the guard listens, and what it talks to."""

    listen: Sequence[Endpoint]
    backend: Endpoint
    timeout: float = 1
    secret_file: Path | None = None
    metrics: Endpoint | None = None
    dpar_resolver: Endpoint | None = None  # turns enforcement on


def run_guard(wiring: Wiring, options: GuardOptions, dpar: DparOptions) -> None:
    """Answers until SIGINT or SIGTERM."""
    backend = wiring.backend
    for own in wiring.listen:
        everywhere = ipaddress.ip_address(own.address).is_unspecified and own.family == backend.family
        if own == backend or (
            everywhere and own.port == backend.port and ipaddress.ip_address(backend.address).is_loopback
        ):
            raise DnsurveyError(f"the backend at {backend} would be the guard itself")
    secret = read_secret(wiring.secret_file) if wiring.secret_file else os.urandom(16)
    with Listeners(wiring.listen) as listeners:
        asyncio.run(_Guard(listeners, wiring, options, dpar, secret).run())


class _Guard:
    def __init__(
        self, listeners: Listeners, wiring: Wiring, options: GuardOptions, dpar: DparOptions, secret: bytes
    ) -> None:
        self._listeners, self._wiring, self._options = listeners, wiring, options
        self._enforcer = running_enforcer(dpar, through(wiring.dpar_resolver)) if wiring.dpar_resolver else None
        self._gate = Gate(options, secret, self._enforcer)
        self._udp = Pump(self._gate, listeners.udp, Datagrams(connected_socket(wiring.backend)), wiring.timeout)
        self._tcp = TcpBackend(wiring.backend, wiring.timeout)
        self._bytes: dict[str, int] = dict.fromkeys(("tcp_in", "tcp_out"), 0)

    async def run(self) -> None:
        with metrics_of_loop(self._wiring.metrics, METRICS_PORT, "dnsurvey_guard", self._metrics):
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._reload_secret)
            for start in range(0, len(zones := self._options.zones), _ZONES_AT_ONCE):
                await asyncio.gather(*map(self._note_name_servers, zones[start : start + _ZONES_AT_ONCE]))
            asyncio.get_running_loop().add_reader(self._udp.backend.socket, self._udp.turn, None)
            await self._listeners.start(self._udp.turn, self._over_tcp)
            sweeping = asyncio.create_task(self._fail_overdue())
            await self._listeners.until_stopped(f"guard of {', '.join(self._options.zones)}")
            sweeping.cancel()
        log_totals(self._metrics())

    async def _note_name_servers(self, zone: str) -> None:
        if self._options.staged or not self._options.challenges:
            return
        servers = await name_servers(self._wiring.backend, zone, self._wiring.timeout)
        if servers is None:
            log.warning(
                "%s: the backend gave no NS records, so it is not known whether the zone has more servers", zone
            )
            return
        self._gate.never_alias(name.to_digestable() for name in servers)  # BIND skips a server that is an alias
        if others := others_among(servers, [endpoint.address for endpoint in self._listeners.endpoints]):
            log.warning(
                "%s has other servers (%s). Unless each has a guard with this secret, real names will fail to "
                "resolve: run with --staged until `dnsurvey guard-check` passes",
                zone,
                ", ".join(others),
            )

    def _reload_secret(self) -> None:
        if (path := self._wiring.secret_file) is None:
            log.warning("there is no --secret-file to reload")
            return
        try:
            is_new = self._gate.keys.change(read_secret(path), time.time())
        except (DnsurveyError, OSError) as error:
            log.error("%s; the secret stays as it was", error)
        else:
            log.info("secret reloaded; %s", "the old one holds for another hour" if is_new else "it has not changed")

    async def _fail_overdue(self) -> None:
        while True:
            await asyncio.sleep(0.1)
            self._udp.fail_overdue()

    async def _over_tcp(self, wire: bytes, address: bytes, _: int) -> bytes | None:
        self._bytes["tcp_in"] += len(wire)
        reply = self._gate.admit(wire, address, True, time.time())
        if isinstance(reply, PendingQuery):
            response = await self._tcp.ask(reply)
            reply = self._gate.release(reply, response, time.time()) if response else self._gate.fail(reply)
            assert not isinstance(reply, PendingQuery), "a query over TCP is never challenged"
        self._bytes["tcp_out"] += len(reply or b"")
        return reply

    def _metrics(self) -> list[Metric]:
        gate, enforcer, backend = self._gate, self._enforcer, self._udp.backend
        losses = {
            **self._listeners.losses(),
            "backend_kernel_drops": receive_drops(backend.socket),
            "backend_send_failures": backend.send_failures,
            "backend_strays": self._udp.strays,
        }
        flows = {"udp_in": self._udp.bytes_in, "udp_out": self._udp.bytes_out, **self._bytes}
        sizes = gate.sizes() | (enforcer.sizes() if enforcer else {})
        metrics = [
            Metric("queries_total", "Queries, by what became of them.", "outcome", gate.outcomes),
            Metric("restarts_total", "Chains begun afresh.", "reason", gate.restarts),
            Metric("bytes_total", "DNS bytes from and to clients.", "flow", flows),
            Metric("losses_total", "Packets and connections lost.", "kind", losses),
            Metric("entries", "The size of each bounded table.", "table", sizes),
        ]
        return metrics + (dpar_metrics(enforcer) if enforcer else [])
