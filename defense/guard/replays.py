"""Limits how many answers one chain can release, and names those who made it.

Chains are told apart by their first challenge, since each later one can be had again without paying again.
"""

import logging
import math

from ...base.expiring import Expiring
from ...protocol.addresses import unpack
from .challenges import ChallengeChain

log = logging.getLogger(__name__)

_KEPT_SECONDS = 70  # longer than a chain of seven can last
_LOG_GAP = 0.1


class Replays:
    """How many answers each recent chain has released."""

    def __init__(self, limit: int, capacity: int) -> None:
        self._limit = limit
        self._uses: Expiring[int, int] = Expiring(capacity)
        self._issues: Expiring[int, int] = Expiring(capacity)
        self._addresses: Expiring[int, bytes] = Expiring(capacity)
        self._logged_at = -math.inf

    def challenged(self, chain: ChallengeChain, mark: int, address: bytes, now: float) -> None:
        """Notes whom a challenge went to, so that a replay can be traced."""
        self._addresses.put(mark, address, math.inf)
        if not chain.count:
            self._issues.put(chain.root, (self._issues.get(chain.root, now) or 0) + 1, now + _KEPT_SECONDS)

    def allows(self, chain: ChallengeChain, proven: bool, now: float) -> bool:
        """Counts one more answer for the chain, and says whether it is within the limit."""
        # A resolver that asks twice within a tenth of a second gets the same challenge twice.
        limit = self._limit * ((self._issues.get(chain.root, now) or 1) if proven else 1)
        uses = (self._uses.get(chain.root, now) or 0) + 1
        self._uses.put(chain.root, uses, now + _KEPT_SECONDS)
        if uses == limit + 1 and abs(now - self._logged_at) >= _LOG_GAP:
            self._logged_at = now
            known = (self._addresses.get(mark, now) for mark in chain.marks)
            makers = ", ".join(unpack(address) if address else "unknown" for address in known)
            log.warning("a challenge was replayed; it was issued to %s", makers)
        return uses <= limit
