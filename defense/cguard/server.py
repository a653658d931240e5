"""Runs the CGuard resolver."""

import asyncio
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...base.errors import DnsurveyError
from ...inputs.anchors import read_root_hints, read_trust_anchors
from ...inputs.blocklist import read_blocklist
from ...protocol.addresses import Endpoint, Network
from ...protocol.channels import PREFERENCE
from ...protocol.wire import Message
from ...recursion.cache import Cache
from ...recursion.iterator import IterativeFinder
from ...transport.client import Client
from ...transport.datagrams import Datagrams, Peer
from ...transport.metrics import Metric, log_totals, metrics_of_loop
from ...transport.server import Listeners
from ..enforcement import dpar_metrics, running_enforcer, through
from ..options import DparOptions, read_secret
from .attacks import Attacks, Detection
from .dpar import DparCheck
from .failed_channels import FailedChannels
from .protection import TRIES, Protected
from .resolver import Resolver

log = logging.getLogger(__name__)

METRICS_PORT = 9154


@dataclass(frozen=True)
class CguardOptions:
    listen: Sequence[Endpoint]
    root_hints: Path | None = None
    trust_anchor: Path | None = None
    allow: Sequence[Network] = ()
    channels: Sequence[str] = PREFERENCE
    public_resolver: Endpoint | None = None
    blocklists: Sequence[Path] = ()
    allow_reserved: bool = False
    detection: Detection = field(default_factory=Detection)
    defence: bool = True
    lack_seconds: float = 900
    preload: Path | None = None
    cache_size: int = 50_000
    timeout: float = 1
    port: int = 53
    metrics: Endpoint | None = None
    dpar: DparOptions | None = None  # turns enforcement on
    dpar_resolver: Endpoint | None = None  # by default, this resolver itself
    secret_file: Path | None = None


def run_cguard(options: CguardOptions) -> None:
    """Answers until SIGINT or SIGTERM."""
    roots, anchors = read_root_hints(options.root_hints), read_trust_anchors(options.trust_anchor)
    blocked = read_blocklist(options.blocklists, options.allow_reserved)
    if all(address in blocked for address in roots):
        raise DnsurveyError("every root server is blocked; a private root needs --allow-reserved")
    client, cache = Client(blocked, options.timeout, options.port), Cache(roots, options.cache_size)
    if options.defence:
        failed = FailedChannels(options.lack_seconds, cache.clock)
        if options.preload:
            failed.preload(options.preload)
            log.info("%s: %s channels are known to fail", options.preload, f"{len(failed):,}")
        if "dnssec" in options.channels and not anchors:
            log.info("the DNSSEC channel is off; it needs --trust-anchor")
        attacks = Attacks(options.detection, cache)
        iterator = Protected(client, cache, attacks, failed, options.channels, anchors, options.public_resolver)
    else:
        iterator = IterativeFinder(client, cache, TRIES, trusts_children=True)
    with Listeners(options.listen) as listeners:
        asyncio.run(_Server(listeners, iterator, options).run())


class _Server:
    def __init__(self, listeners: Listeners, iterator: IterativeFinder, options: CguardOptions) -> None:
        self._listeners, self._iterator, self._options = listeners, iterator, options
        self._resolver = Resolver(iterator, options.allow)
        if options.dpar:
            ask = through(options.dpar_resolver) if options.dpar_resolver else self._resolver.own_txt
            secret = read_secret(options.secret_file) if options.secret_file else os.urandom(16)
            self._resolver.dpar = DparCheck(running_enforcer(options.dpar, ask), secret)
        self._tasks: set[asyncio.Task[None]] = set()

    async def run(self) -> None:
        if isinstance(self._iterator, Protected):
            await self._iterator.check_anchors()
        with metrics_of_loop(self._options.metrics, METRICS_PORT, "dnsurvey_cguard", self._metrics):
            await self._listeners.start(self._on_queries, self._over_tcp)
            await self._listeners.until_stopped("cguard")
        log_totals(self._metrics())

    def _on_queries(self, listener: Datagrams) -> None:
        for wire, peer in listener.receive():
            reply = self._resolver.at_once(query := Message(wire), peer.address, False)
            if reply is None:
                task = asyncio.create_task(self._later(query, listener, peer))
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)
            elif reply:
                listener.send(reply, peer)
        listener.flush()

    async def _later(self, query: Message, listener: Datagrams, peer: Peer) -> None:
        listener.send(await self._resolver.resolve(query, peer.address, False), peer)
        listener.flush()

    async def _over_tcp(self, wire: bytes, address: bytes, _: int) -> bytes | None:
        reply = self._resolver.at_once(query := Message(wire), address, True)
        return await self._resolver.resolve(query, address, True) if reply is None else reply or None

    def _metrics(self) -> list[Metric]:
        iterator = self._iterator
        state = {"cached": len(iterator.cache), "waiting": self._resolver.waiting}
        metrics = [
            Metric("queries_total", "Clients' queries, by what became of them.", "outcome", self._resolver.outcomes),
            Metric("upstream_total", "Queries to servers, and what went wrong.", "event", iterator.client.counts),
            Metric("losses_total", "Packets and connections lost.", "kind", self._listeners.losses()),
        ]
        if isinstance(iterator, Protected):
            state |= {"marks": len(iterator.attacks.marks), "global_protection": int(iterator.attacks.everywhere)}
            metrics.append(Metric("detections_total", "Signs of attack.", "event", iterator.attacks.counts))
            metrics.append(
                Metric("channels_total", "How protected questions were settled.", "channel", iterator.choices)
            )
        if dpar := self._resolver.dpar:
            state |= dpar.enforcer.sizes()
            metrics += dpar_metrics(dpar.enforcer)
        return [*metrics, Metric("state", "What the resolver holds now.", "of", state)]
