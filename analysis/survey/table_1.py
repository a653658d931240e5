"""The paper's Table 1: how many challenges each scheme would have needed, by replaying the recorded chains."""

import numpy as np
from numpy.typing import NDArray

from ...protocol.addresses import pack
from ...protocol.known_pools import KnownPools
from ...protocol.rule import Rule
from ..report.views import share
from .population import WIDTH, Population

Cdf = list[float | None]


class Replay:
    """Runs the pooled chains through the challenge rule again. The others take one challenge under any scheme."""

    def __init__(self, population: Population, seed: int) -> None:
        chains = population.table_1_chains
        # From address order, so that the result does not depend on the order of storing.
        pooled = np.random.default_rng(seed).permutation(chains[population.size[chains] > 1])
        self.total, self.pooled = len(chains), len(pooled)
        self._egress, self._size, self._limit = population.egress[pooled], population.size[pooled], population.limit
        sources = list(map(pack, population.sources))
        self._is_ipv6 = population.is_ipv6
        self._shared = np.array(list(map(_shared_bits, sources, [b"", *sources])))  # with the address before

    def by_prefix(self, length: int) -> Cdf:
        """Where a requester in the prefix of an earlier one is accepted. At /32 this is the basic scheme."""
        return self._cdf(self._marks(length))

    def explicit(self) -> Cdf:
        return self._cdf(self._marks(32), KnownPools())

    def _marks(self, length: int) -> NDArray[np.uint32]:
        """One number for each prefix. IPv6 takes the matching size: /48 for /24, /32 for /16."""
        lengths = np.where(self._is_ipv6, 128 if length == 32 else 2 * length, length)
        return np.cumsum(self._shared < lengths, dtype=np.uint32)  # the addresses are in order

    def _cdf(self, marks: NDArray[np.uint32], pools: KnownPools | None = None) -> Cdf:
        limit = self._limit
        lengths = Rule(limit, pools=pools).replay(marks[self._egress], self._size)
        lengths[0] += self.total - self.pooled
        cdf: Cdf = [share(count, self.total) for count in np.cumsum(lengths).tolist()]
        if lengths[limit]:
            # With --max-chain below 7, what lies between it and "8 or more" was not measured.
            cdf[limit:-1] = [None] * (WIDTH - 1 - limit)
        return cdf


def _shared_bits(one: bytes, other: bytes) -> int:
    """The length of the longest prefix that holds both addresses; -1 if they differ in family."""
    return 8 * len(one) - (int.from_bytes(one) ^ int.from_bytes(other)).bit_length() if len(one) == len(other) else -1
