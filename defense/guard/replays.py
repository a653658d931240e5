"""Limits how often one challenge can release an answer, and names those who made it."""

import logging
import math

from ...protocol.addresses import unpack
from ...protocol.challenges import Chain
from ...protocol.expiring import Expiring

log = logging.getLogger(__name__)

_KEPT_SECONDS = 12  # longer than any challenge is valid
_LOG_GAP = 0.1


class Replays:
    def __init__(self, limit: int, capacity: int) -> None:
        self._limit = limit
        self._uses: Expiring[int, int] = Expiring(capacity)
        self._addresses: Expiring[int, bytes] = Expiring(capacity)
        self._logged_at = -math.inf

    def challenged(self, mark: int, address: bytes) -> None:
        self._addresses.put(mark, address, math.inf)

    def allows(self, chain: Chain, now: float) -> bool:
        uses = (self._uses.get(chain.mac, now) or 0) + 1
        self._uses.put(chain.mac, uses, now + _KEPT_SECONDS)
        if uses == self._limit + 1 and abs(now - self._logged_at) >= _LOG_GAP:
            self._logged_at = now
            known = (self._addresses.get(mark, now) for mark in chain.marks)
            makers = ", ".join(unpack(address) if address else "unknown" for address in known)
            log.warning("a challenge was replayed; it was issued to %s", makers)
        return uses <= self._limit
