"""The guard's TCP connections to the real server."""

import asyncio

from ...protocol.addresses import Endpoint
from ...protocol.wire import Message
from ...transport.streams import framed, read_message
from .gate import PendingQuery

MAX_STREAMS = 32  # well under what NSD, Knot and BIND allow by default


class TcpBackend:
    """Asks the backend over TCP. It reuses its connections: a signed zone sends nearly every query this way."""

    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        self._endpoint, self._timeout = endpoint, timeout
        self._idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []
        self._slots = asyncio.Semaphore(MAX_STREAMS)

    async def ask(self, pending: PendingQuery) -> Message | None:
        """The backend's response, or None if it gives none in time."""
        try:
            async with asyncio.timeout(2 * self._timeout), self._slots:
                while self._idle:  # the server may have closed any of them
                    if response := await self._exchange(*self._idle.pop(), pending):
                        return response
                return await self._exchange(*await asyncio.open_connection(*self._endpoint), pending)
        except OSError:
            return None

    async def _exchange(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, pending: PendingQuery
    ) -> Message | None:
        try:
            writer.write(framed(pending.question(pending.query.id)))
            response = Message(await read_message(reader))
            if pending.is_answered_by(response):
                self._idle.append((reader, writer))
                return response
        except (OSError, EOFError):
            pass
        except asyncio.CancelledError:
            writer.transport.abort()
            raise
        writer.transport.abort()
        return None
