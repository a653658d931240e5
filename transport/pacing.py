"""Spaces out queries: overall, and for each server address."""

import asyncio
import heapq
import itertools
import time
from weakref import WeakValueDictionary

from ..base.expiring import Expiring

_CATCH_UP = 0.01  # seconds of lateness that are made up for, since no sleep is exact


class Turnstile:
    """A lock that goes to the waiter with the lowest priority number, and among equals to the first."""

    def __init__(self) -> None:
        self._is_held = False
        self._waiting: list[tuple[int, int, asyncio.Future[None]]] = []
        self._order = itertools.count()

    async def enter(self, priority: int) -> "Turnstile":
        """For use as `with await turnstile.enter(priority):`."""
        if self._is_held:
            future = asyncio.get_running_loop().create_future()
            heapq.heappush(self._waiting, (priority, next(self._order), future))
            try:
                await future
            except asyncio.CancelledError:
                if not future.cancelled():  # it had just been handed over
                    self.__exit__()
                raise
        self._is_held = True
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        while self._waiting:
            if not (future := heapq.heappop(self._waiting)[-1]).done():
                future.set_result(None)
                return
        self._is_held = False


class Pacer:
    """Holds queries to an overall rate and to one for each server. Rates are a second; 0 is no limit."""

    def __init__(self, rate: float = 0, server_rate: float = 0) -> None:
        self._gap = 1 / rate if rate else 0
        self._server_gap = 1 / server_rate if server_rate else 0
        self._next = 0.0
        self._overall_queue = Turnstile()
        self._queues: WeakValueDictionary[str, Turnstile] = WeakValueDictionary()
        self._busy_until: Expiring[str, float] = Expiring(100_000)

    async def turn(self, address: str, priority: int = 0) -> None:
        """Waits until a query may go to the address. The caller must then send at once."""
        if not self._server_gap:
            return await self._overall(priority)
        # Held across both waits: a queue for the overall rate would otherwise bunch one server's queries again.
        with await self._queues.setdefault(address, Turnstile()).enter(priority):
            now = time.monotonic()
            if until := self._busy_until.get(address, now):
                await asyncio.sleep(until - now)
            await self._overall(priority)
            until = time.monotonic() + self._server_gap
            self._busy_until.put(address, until, until)
        return None

    async def _overall(self, priority: int) -> None:
        if self._gap:
            with await self._overall_queue.enter(priority):
                now = time.monotonic()
                slot = max(self._next, now - _CATCH_UP)
                self._next = slot + self._gap
                await asyncio.sleep(slot - now)
