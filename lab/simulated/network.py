"""The lab's own servers on real sockets, all run by one background thread."""

import asyncio
import contextlib
import random
import socket
import struct
import threading
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, Literal, Self, TypeVar

import dns.exception
import dns.message

from ...protocol.addresses import Endpoint
from ...transport.sockets import allow_many_sockets, tcp_socket, udp_socket
from ...transport.streams import framed, read_message

T = TypeVar("T")

Answer = Callable[[dns.message.Message], dns.message.Message | bytes | None]
Ahead = Callable[[bytes], Iterable[bytes]]
OnDatagram = Callable[[socket.socket, bytes, Any], None]
TcpManner = Literal["answer", "drop", "reset", "refuse"]


class SimulatedNetwork:
    def __init__(self, loss: float = 0, seed: int = 0) -> None:
        self.loss = loss
        self.dropped = 0
        self._random = random.Random(seed)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="lab", daemon=True)
        self._sockets = contextlib.ExitStack()
        self._tasks: set[asyncio.Task[None]] = set()

    def __enter__(self) -> Self:
        allow_many_sockets()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        async def finish() -> None:
            others = asyncio.all_tasks() - {asyncio.current_task()}
            self._sockets.close()
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        self.run(finish())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """From the lab's own thread."""
        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    @property
    def idle(self) -> bool:
        return not self._tasks

    def loses(self) -> bool:
        lost = self._random.random() < self.loss
        self.dropped += lost
        return lost

    def on_udp(self, endpoint: Endpoint, handle: OnDatagram) -> socket.socket:
        sock = self._sockets.enter_context(udp_socket(endpoint))
        sock.setblocking(False)

        def read() -> None:
            with contextlib.suppress(BlockingIOError):
                wire, peer = sock.recvfrom(65535)
                if not self.loses():
                    handle(sock, wire, peer)

        self._loop.call_soon_threadsafe(self._loop.add_reader, sock, read)
        self._sockets.callback(self._loop.remove_reader, sock)
        return sock

    def serve(self, endpoint: Endpoint, answer: Answer, tcp: TcpManner = "answer", ahead: Ahead = lambda _: ()) -> None:
        """`ahead` gives datagrams to send before each answer over UDP."""

        def respond(wire: bytes, over_tcp: bool) -> bytes | None:
            try:
                query = dns.message.from_wire(wire)
            except dns.exception.DNSException:
                return None
            response = answer(query) if query.question else None
            limit = 65535 if over_tcp else max(512, query.payload)
            if response is None or isinstance(response, bytes):
                return response
            return response.to_wire(max_size=limit, prefer_truncation=True, want_shuffle=False)

        def on_datagram(sock: socket.socket, wire: bytes, peer: Any) -> None:
            for early in ahead(wire):
                sock.sendto(early, peer)
            if reply := respond(wire, False):
                sock.sendto(reply, peer)

        async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with contextlib.closing(writer), contextlib.suppress(EOFError, OSError, asyncio.CancelledError):
                while True:
                    wire = await asyncio.wait_for(read_message(reader), 30)
                    if tcp == "reset":
                        linger = struct.pack("ii", 1, 0)
                        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
                        return
                    if tcp == "answer" and (reply := respond(wire, True)):
                        writer.write(framed(reply))

        self.on_udp(endpoint, on_datagram)
        if tcp != "refuse":
            server = self.run(asyncio.start_server(converse, sock=tcp_socket(endpoint), backlog=1024))
            self._sockets.callback(server.close)
