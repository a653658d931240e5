"""Spaces out queries: overall, and for each server address."""

import asyncio
import time
from weakref import WeakValueDictionary

from ..base.expiring import Expiring


class Pacer:
    """Holds queries to an overall rate and to one for each server. Rates are a second; 0 is no limit."""

    def __init__(self, rate: float = 0, server_rate: float = 0) -> None:
        self._gap = 1 / rate if rate else 0
        self._server_gap = 1 / server_rate if server_rate else 0
        self._next = 0.0
        self._queues: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._busy_until: Expiring[str, float] = Expiring(100_000)

    async def turn(self, address: str) -> None:
        """Waits until a query may go to the address. The caller must then send at once."""
        if not self._server_gap:
            return await self._overall()
        # Held across both waits: a queue for the overall rate would otherwise bunch one server's queries again.
        async with self._queues.setdefault(address, asyncio.Lock()):
            now = time.monotonic()
            if until := self._busy_until.get(address, now):
                await asyncio.sleep(until - now)
            await self._overall()
            until = time.monotonic() + self._server_gap
            self._busy_until.put(address, until, until)
        return None

    async def _overall(self) -> None:
        if self._gap:
            now = time.monotonic()
            slot = max(self._next, now)
            self._next = slot + self._gap
            await asyncio.sleep(slot - now)
