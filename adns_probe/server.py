"""Runs the probe server: sockets in front of the responder, the database behind it."""

import asyncio
import ipaddress
import logging
import time
from collections.abc import Sequence
from pathlib import Path

from ..base.errors import DnsurveyError, quoted
from ..db.runs import begin_run, lasting_secret
from ..db.schema.arrivals import arrivals
from ..db.store import Database
from ..db.writer import BackgroundWriter, Batch
from ..protocol.addresses import Endpoint, parse_address
from ..protocol.names import normal_name, probe_zone
from ..protocol.outcomes import CHAIN_SECONDS
from ..protocol.probe import ANSWER_PREFIX
from ..protocol.rule import MAX_CHAIN
from ..transport.metrics import Metric, metrics_in_background
from ..transport.server import Listeners
from .keys import shared_key
from .responder import COLUMNS, Responder
from .zone import ProbeZone

log = logging.getLogger(__name__)

# A challenge may come from a server with another clock. The analysis tells replays by itself.
SHARED_LIFETIME = 86400 + CHAIN_SECONDS


def serve(
    name: str,
    listen: Sequence[Endpoint],
    db: Path,
    ns_name: str | None = None,
    ns_addresses: Sequence[str] = (),
    contact: str | None = None,
    max_chain: int = MAX_CHAIN,
    answer_prefix: ipaddress.IPv4Network | None = None,
    metrics: Endpoint | None = None,
    bogus_zone: str | None = None,
    key_file: Path | None = None,
    peers: Sequence[str] = (),
) -> None:
    """Answers until SIGINT or SIGTERM."""
    name = probe_zone(name)
    addresses = [str(parse_address(address)) for address in ns_addresses] or [
        endpoint.address for endpoint in listen if not ipaddress.ip_address(endpoint.address).is_unspecified
    ]
    zone = ProbeZone(
        name,
        normal_name(ns_name or f"ns1.{name}"),
        addresses,
        contact or f"DNS research survey. To opt out, write to hostmaster@{name}",
        answer_prefix or ANSWER_PREFIX,
        _ipv6_address(addresses, listen),
        probe_zone(bogus_zone) if bogus_zone else None,
        _peers(peers),
    )
    if peers and not key_file:
        raise DnsurveyError("--peer needs --key, or the servers would refuse each other's challenges")
    key = shared_key(key_file) if key_file else None
    if not addresses and not ns_name:
        log.warning("%s has no address, so resolvers may lose the zone; give --ns-address", zone.ns_name)
    with (
        Listeners(listen) as listeners,
        metrics_in_background(metrics, "dnsurvey_serve") as offer_metrics,
        Database(db, create=True) as database,
    ):
        parameters = {
            "zone": name,
            "listen": list(map(str, listeners.endpoints)),
            "max_chain": max_chain,
            "answer_prefix": str(zone.answer_prefix),
            "bogus_zone": zone.bogus_zone,
        }
        with database.write() as connection:
            if key:
                responder = Responder(zone, key, max_chain, SHARED_LIFETIME)
            else:  # one in the database, so that chains survive a restart
                responder = Responder(zone, lasting_secret(connection, "challenge"), max_chain)
            run_id = begin_run(connection, "serve", parameters)
        with BackgroundWriter(
            database, run_id, arrivals, COLUMNS, lambda: Batch(responder.take(), listeners.losses())
        ) as writer:
            offer_metrics(lambda: _metrics(responder, listeners, writer))
            asyncio.run(_answer(name, listeners, responder))
        losses = {**listeners.losses(), "rows_dropped": writer.dropped}
    log.info("stored %s arrivals; %s", f"{writer.stored:,}", ", ".join(f"{k} {n:,}" for k, n in losses.items()))


def _peers(texts: Sequence[str]) -> dict[str, list[str]]:
    peers: dict[str, list[str]] = {}
    for name, _, address in (text.partition("=") for text in texts):
        if not name or name.replace(".", "").isdigit() or ":" in name:
            raise DnsurveyError(f"--peer {quoted(name)}: give the server's name, and inside the zone NAME=ADDRESS")
        peers.setdefault(normal_name(name), []).extend([str(parse_address(address))] if address else [])
    return peers


def _ipv6_address(public: Sequence[str], listen: Sequence[Endpoint]) -> str | None:
    """Where resolvers reach this server over IPv6. The zone itself need not name it."""
    listening = [endpoint.address for endpoint in listen if ":" in endpoint.address]
    return next((a for a in (*public, *listening) if ":" in a and a != "::"), None) if listening else None


def _metrics(responder: Responder, listeners: Listeners, writer: BackgroundWriter) -> list[Metric]:
    losses = {**listeners.losses(), "rows_dropped": writer.dropped}
    return [
        Metric("queries_total", "Messages received, by what became of them.", "outcome", responder.outcomes()),
        Metric("rows_total", "Rows of the log.", "state", {"stored": writer.stored}),
        Metric("losses_total", "Packets, rows and connections lost.", "kind", losses),
    ]


async def _answer(name: str, listeners: Listeners, responder: Responder) -> None:
    async def over_tcp(wire: bytes, address: bytes, port: int) -> bytes | None:
        return responder.answer(wire, address, port, True, time.time())

    await listeners.start(lambda datagrams: datagrams.serve(responder.answer), over_tcp)
    await listeners.until_stopped(name)
    for datagrams in listeners.udp:
        # What already waits in the kernel has arrived too. A flood must not keep us here.
        for _ in range(200):
            datagrams.serve(responder.answer)
