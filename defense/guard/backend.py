"""The guard's connections to the real server."""

import asyncio
import random
import socket
from collections import deque
from typing import Generic, TypeVar

from ...protocol.addresses import Endpoint
from ...protocol.errors import DnsurveyError
from ...protocol.wire import Message
from ...transport.datagrams import Datagrams
from ...transport.sockets import udp_socket
from ...transport.streams import framed, read_message
from .gate import Ticket

C = TypeVar("C")

MAX_WAITING = 16_384
MAX_STREAMS = 32  # well under what NSD, Knot and BIND allow by default


class UdpBackend(Generic[C]):
    """Many queries on one socket. Each is kept with a `C` that says where its reply goes."""

    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        sock = udp_socket(Endpoint("::" if endpoint.family == socket.AF_INET6 else "0.0.0.0", 0))
        try:
            sock.connect(endpoint)
        except OSError as error:
            raise DnsurveyError(f"cannot reach the backend at {endpoint}: {error.strerror}") from None
        self.datagrams = Datagrams(sock)
        self.strays = 0
        self._timeout = timeout
        self._free_ids = deque(random.SystemRandom().sample(range(65536), 65536))
        self._waiting: dict[int, tuple[Ticket, C, float]] = {}

    def ask(self, ticket: Ticket, client: C, now: float) -> bool:
        """False if too many wait already."""
        if len(self._waiting) >= MAX_WAITING:
            return False
        query_id = self._free_ids.popleft()
        self._waiting[query_id] = (ticket, client, now)
        self.datagrams.send(ticket.question(query_id), None)
        return True

    def answered(self) -> list[tuple[Ticket, C, Message]]:
        found = []
        for wire, _ in self.datagrams.receive():
            response = Message(wire)
            entry = self._waiting.get(query_id := response.id)
            if entry and entry[0].is_answered_by(response):
                del self._waiting[query_id]
                self._free_ids.append(query_id)
                found.append((entry[0], entry[1], response))
            else:
                self.strays += 1
        return found

    def overdue(self, now: float) -> list[tuple[Ticket, C, float]]:
        late = [query_id for query_id, entry in self._waiting.items() if now - entry[2] >= self._timeout]
        self._free_ids.extend(late)
        return [self._waiting.pop(query_id) for query_id in late]


class TcpBackend:
    """Reuses its connections: a signed zone sends nearly every query this way."""

    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        self._endpoint, self._timeout = endpoint, timeout
        self._idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []
        self._slots = asyncio.Semaphore(MAX_STREAMS)

    async def ask(self, ticket: Ticket) -> Message | None:
        try:
            async with asyncio.timeout(2 * self._timeout), self._slots:
                while self._idle:  # the server may have closed any of them
                    if response := await self._exchange(*self._idle.pop(), ticket):
                        return response
                return await self._exchange(*await asyncio.open_connection(*self._endpoint), ticket)
        except OSError:
            return None

    async def _exchange(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, ticket: Ticket
    ) -> Message | None:
        try:
            writer.write(framed(ticket.question(ticket.query.id)))
            response = Message(await read_message(reader))
            if ticket.is_answered_by(response):
                self._idle.append((reader, writer))
                return response
        except (OSError, EOFError):
            pass
        except asyncio.CancelledError:
            writer.transport.abort()
            raise
        writer.transport.abort()
        return None
