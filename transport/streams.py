"""The server side of DNS over TCP (RFC 7766), such that idle or slow clients cannot starve it."""

import asyncio
import contextlib
import socket
from collections import Counter
from collections.abc import Awaitable, Callable

from ..protocol.addresses import pack

StreamHandler = Callable[[bytes, bytes, int], Awaitable[bytes | None]]

IDLE_SECONDS = 10.0
MAX_CONNECTIONS = 512
MAX_PIPELINED = 16


async def read_message(reader: asyncio.StreamReader) -> bytes:
    """The next DNS message in the stream, without its length."""
    return await reader.readexactly(int.from_bytes(await reader.readexactly(2)))


def framed(wire: bytes) -> bytes:
    """The message behind its length, as TCP carries it."""
    return len(wire).to_bytes(2) + wire


class StreamServer:
    """Hands each query, with its client's address and port, to `handler`, and sends back what that returns."""

    def __init__(self, handler: StreamHandler) -> None:
        self.counts: Counter[str] = Counter()
        self._handler = handler
        self._servers: list[asyncio.Server] = []
        # Each client's connections, the longest idle first.
        self._clients: dict[str, dict[asyncio.StreamWriter, None]] = {}
        self._open = 0

    async def listen(self, sock: socket.socket) -> None:
        self._servers.append(await asyncio.start_server(self._converse, sock=sock, backlog=256))

    def close(self) -> None:
        for server in self._servers:
            server.close()
        for connections in self._clients.values():
            for writer in connections:
                writer.transport.abort()

    def _admit(self, client: str, writer: asyncio.StreamWriter) -> None:
        if self._open >= MAX_CONNECTIONS:
            # The client that holds most pays, so that a flood evicts only itself.
            greediest = max(self._clients, key=lambda other: len(self._clients[other]))
            victim = next(iter(self._clients[greediest]))
            self._forget(greediest, victim)
            victim.transport.abort()
            self.counts["tcp_evicted"] += 1
        self._clients.setdefault(client, {})[writer] = None
        self._open += 1

    def _forget(self, client: str, writer: asyncio.StreamWriter) -> bool:
        connections = self._clients.get(client, {})
        if writer not in connections:
            return False
        del connections[writer]
        self._open -= 1
        if not connections:
            del self._clients[client]
        return True

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        if peer is None:  # reset before it was accepted
            writer.transport.abort()
            return
        client, port = peer[:2]
        self._admit(client, writer)
        slots = asyncio.Semaphore(MAX_PIPELINED)

        async def respond(wire: bytes) -> None:
            try:
                reply = await self._handler(wire, pack(client), port)
                if reply is not None and not writer.is_closing():
                    writer.write(framed(reply))
            finally:
                slots.release()

        try:
            async with asyncio.TaskGroup() as replies:
                with contextlib.suppress(asyncio.IncompleteReadError, OSError):
                    while True:
                        # One deadline for the whole message, so that trickling bytes buys no time.
                        async with asyncio.timeout(IDLE_SECONDS):
                            await writer.drain()
                            wire = await read_message(reader)
                        if self._forget(client, writer):
                            self._admit(client, writer)
                        await slots.acquire()
                        replies.create_task(respond(wire))
            writer.close()
            with contextlib.suppress(OSError):
                await asyncio.wait_for(writer.wait_closed(), IDLE_SECONDS)
        except asyncio.CancelledError:
            pass  # shutting down; asyncio 3.11 logs a traceback for a cancelled connection task
        finally:
            self._forget(client, writer)
            writer.transport.abort()
