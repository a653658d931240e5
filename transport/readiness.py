"""Waits for sockets that live for one query. asyncio's own way of doing that costs more than the query."""

import asyncio
import heapq
import itertools
import math
import select
import socket
import threading
from typing import NamedTuple

READABLE, WRITABLE = select.POLLIN, select.POLLOUT


class _Wait(NamedTuple):
    deadline: float
    order: int
    future: "asyncio.Future[None]"


class Readiness:
    """One poll set and one timer for all the waits on the running loop. A socket leaves the set when it is closed."""

    def __init__(self) -> None:
        self.loop, self._poll = asyncio.get_running_loop(), select.epoll()
        self._by_socket: dict[int, asyncio.Future[None]] = {}
        self._by_deadline: list[_Wait] = []
        self._order = itertools.count()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self.loop.add_reader(self._poll, self._wake)

    def of(self, sock: socket.socket, event: int, deadline: float) -> "asyncio.Future[None]":
        """Done once the socket is ready or has an error. At the deadline it raises TimeoutError."""
        future = self._by_socket[sock.fileno()] = self.loop.create_future()
        try:
            self._poll.register(sock, event | select.EPOLLONESHOT)
        except FileExistsError:
            self._poll.modify(sock, event | select.EPOLLONESHOT)
        heapq.heappush(self._by_deadline, _Wait(deadline, next(self._order), future))
        if deadline < self._timer_at:
            self._set_timer(deadline)
        return future

    def _wake(self) -> None:
        for descriptor, _ in self._poll.poll(0):
            if (future := self._by_socket.pop(descriptor, None)) and not future.done():
                future.set_result(None)

    def _set_timer(self, when: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_at = self.loop.call_at(when, self._expire), when

    def _expire(self) -> None:
        self._wake()  # on a busy loop, what has come in time must not count as late
        now, waits = self.loop.time(), self._by_deadline
        while waits and (waits[0].future.done() or waits[0].deadline <= now):
            if not (future := heapq.heappop(waits).future).done():
                future.set_exception(TimeoutError())
        self._timer, self._timer_at = None, math.inf
        if waits:
            self._set_timer(waits[0].deadline)


_of_thread = threading.local()


def readiness() -> Readiness:
    """The running loop's. There is one for all clients, since each holds a file descriptor."""
    current = getattr(_of_thread, "readiness", None)
    if current is None or current.loop is not asyncio.get_running_loop():
        current = _of_thread.readiness = Readiness()
    return current
