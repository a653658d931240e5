"""The paper's Table 1: how many challenges each scheme would have needed, by replaying the recorded chains."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...db.frames import ipv4_number
from ...protocol.addresses import pack
from ...protocol.known_pools import ExpiringPools, LastingPools
from ...protocol.rule import Rule
from ..views.sections import share
from .derived import WIDTH
from .population import Population

Cdf = list[float | None]

PREFIX_LENGTHS = (32, 28, 26, 24, 22, 20, 18, 16, 12, 8)
POOL_HOURS = (1, 24, 72)  # for which a learned pool is kept; the paper's footnote 11 tries 1 to 72
_TICK = 60  # seconds, in the replay's clock


@dataclass(frozen=True)
class ChainLengths:
    whole_chains: int  # the open resolvers that have one, which all shares here are of
    pooled: int
    long_chains: int
    cdf: dict[str, Cdf]  # by scheme
    coverage: dict[str, float | None]  # by prefix length, the share accepted after one challenge
    expiring: dict[int, Cdf]  # the explicit scheme, by the hours for which a learned pool is kept

    @property
    def pooled_share(self) -> float | None:
        return share(self.pooled, self.whole_chains)


def chain_lengths(population: Population, seed: int, seconds: float) -> ChainLengths:
    """`seconds` is how long the scans ran."""
    replay = Replay(population)
    cdf = replay.table_1(seed)
    return ChainLengths(
        whole_chains=replay.total,
        pooled=replay.pooled,
        long_chains=int((population.size[population.table_1_chains] > population.limit).sum()),
        cdf=cdf,
        coverage={f"/{length}": replay.by_prefix(length)[0] for length in PREFIX_LENGTHS},
        expiring={
            hours: replay.expiring(seed, 3600 * hours, seconds) if 3600 * hours < seconds else cdf["explicit"]
            for hours in POOL_HOURS
        },
    )


class Replay:
    """Runs the recorded chains through the challenge rule again."""

    def __init__(self, population: Population) -> None:
        self._population, chains = population, population.table_1_chains
        self._uses = np.bincount(chains, minlength=len(population.size))
        self.total, self.pooled = len(chains), int(self._uses[population.size > 1].sum())
        self._shared = _shared_bits(population)

    def lengths(self, prefix: int) -> NDArray[np.uint8]:
        """By chain, where a requester in the prefix of an earlier one is accepted. At /32 this is the basic scheme."""
        population = self._population
        marks = self._marks(prefix)[population.egress]
        return np.frombuffer(Rule(population.limit).replay(marks, population.size), np.uint8)

    def explicit_lengths(self, seed: int) -> NDArray[np.uint8]:
        """By open resolver with a chain. An unpooled one takes one challenge, and teaches nothing."""
        population, chains = self._population, self._population.table_1_chains
        turns = self._turns(seed)
        rule, lengths = Rule(population.limit, pools=LastingPools()), np.ones(len(chains), np.uint8)
        lengths[turns] = rule.replay(population.egress[chains[turns]], population.size[chains[turns]])
        return lengths

    def expiring(self, seed: int, lifetime: float, seconds: float) -> Cdf:
        """The explicit scheme, where the chains come evenly over `seconds` and learned pools are forgotten."""
        population, chains = self._population, self._population.table_1_chains
        pooled, pools = chains[self._turns(seed)], ExpiringPools(lifetime)
        rule, by_length = Rule(population.limit, pools=pools), np.zeros(WIDTH + 1, np.int64)
        by_length[1] = len(chains) - len(pooled)
        ticks = max(1, min(len(pooled), int(seconds // _TICK)))
        for tick, some in enumerate(np.array_split(pooled, ticks)):
            pools.time = seconds * tick / ticks
            lengths = rule.replay(population.egress[some], population.size[some])
            by_length += np.bincount(np.frombuffer(lengths, np.uint8), minlength=WIDTH + 1)
        return self._cdf(by_length)

    def _turns(self, seed: int) -> NDArray[np.intp]:
        """The pooled open resolvers, shuffled from address order, so that the order of storing does not matter."""
        population = self._population
        return np.random.default_rng(seed).permutation(np.flatnonzero(population.size[population.table_1_chains] > 1))

    def by_prefix(self, prefix: int) -> Cdf:
        return self._cdf(np.bincount(self.lengths(prefix), self._uses, WIDTH + 1))

    def explicit(self, seed: int) -> Cdf:
        return self._cdf(np.bincount(self.explicit_lengths(seed), minlength=WIDTH + 1))

    def table_1(self, seed: int) -> dict[str, Cdf]:
        basic, by_24, by_16 = map(self.by_prefix, (32, 24, 16))
        return {"basic": basic, "explicit": self.explicit(seed), "/24": by_24, "/16": by_16}

    def _marks(self, prefix: int) -> NDArray[np.uint32]:
        """One number for each prefix. IPv6 takes the matching size: /48 for /24, /32 for /16."""
        lengths = np.where(self._population.is_ipv6, 128 if prefix == 32 else 2 * prefix, prefix)
        return np.cumsum(self._shared < lengths, dtype=np.uint32)  # the addresses are in order

    def _cdf(self, by_length: NDArray[Any]) -> Cdf:
        limit = self._population.limit
        cdf: Cdf = [share(count, self.total) for count in np.cumsum(by_length[1:]).tolist()]
        if by_length[limit + 1]:
            # With --max-chain below 7, what lies between it and "8 or more" was not measured.
            cdf[limit:-1] = [None] * (WIDTH - 1 - limit)
        return cdf


def _shared_bits(population: Population) -> NDArray[np.int64]:
    """For each RDNS address, the longest prefix that also holds the one before; -1 for the first of its family."""
    number = ipv4_number(pl.col("address"))
    ipv4 = population.sources.filter(~population.is_ipv6).to_frame("address").select(number=number)["number"]
    ipv6 = [int.from_bytes(pack(address)) for address in population.sources.filter(population.is_ipv6)]
    of_ipv4 = (ipv4 ^ ipv4.shift()).bitwise_leading_zeros().cast(pl.Int64).fill_null(-1)
    of_ipv6 = [-1] * bool(ipv6) + [128 - (one ^ other).bit_length() for one, other in itertools.pairwise(ipv6)]
    return np.concatenate([of_ipv4.to_numpy(), np.array(of_ipv6, np.int64)])
