"""What the probe server, the guard and the resolver share: their sockets, and a clean stop."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Callable, Sequence
from typing import Self

from ..protocol.addresses import Endpoint
from .clock import ClockWatch
from .datagrams import Datagrams
from .sockets import allow_many_sockets, listening_pair, local_endpoint, receive_drops
from .streams import StreamHandler, StreamServer

log = logging.getLogger(__name__)


class Listeners:
    """Binds UDP and TCP at once, so that a taken port fails before anything else starts."""

    def __init__(self, endpoints: Sequence[Endpoint]) -> None:
        allow_many_sockets()
        self._pairs = [listening_pair(endpoint) for endpoint in dict.fromkeys(endpoints)]
        self.endpoints = [local_endpoint(stream) for _, stream in self._pairs]
        self.udp = [Datagrams(datagram) for datagram, _ in self._pairs]
        self._tcp: StreamServer | None = None
        self._clock = ClockWatch()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for pair in self._pairs:
            for sock in pair:
                sock.close()

    async def start(self, on_datagrams: Callable[[Datagrams], None], on_stream: StreamHandler) -> None:
        self._tcp = StreamServer(on_stream)
        for datagrams, (_, stream) in zip(self.udp, self._pairs, strict=True):
            asyncio.get_running_loop().add_reader(datagrams.socket, on_datagrams, datagrams)
            await self._tcp.listen(stream)

    def stop(self) -> None:
        for datagrams in self.udp:
            asyncio.get_running_loop().remove_reader(datagrams.socket)
        if self._tcp is not None:
            self._tcp.close()

    def losses(self) -> dict[str, int]:
        return {
            "kernel_drops": sum(receive_drops(datagrams.socket) for datagrams in self.udp),
            "send_failures": sum(datagrams.send_failures for datagrams in self.udp),
            "tcp_evicted": self._tcp.counts["tcp_evicted"] if self._tcp else 0,
            "clock_steps": self._clock.steps,
        }

    async def until_stopped(self, what: str) -> None:
        """Says that the server is ready, and waits for SIGINT or SIGTERM."""
        stopped = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        log.info("%s: listening on %s", what, ", ".join(map(str, self.endpoints)))
        while not stopped.is_set():
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stopped.wait(), 0.5)
            self._clock.check()
        self.stop()
