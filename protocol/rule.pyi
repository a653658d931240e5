from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from .known_pools import ExpiringPools, KnownPools, LastingPools

MAX_CHAIN: int
GUARD_CHAIN: int
PROBABILISTIC: tuple[str, ...]

class Verdict(IntEnum):
    CHALLENGE = 0
    REPEATED = 1
    POOLED = 2
    NULLIFIED = 3
    LUCKY = 4
    EXHAUSTED = 5

class Rule:
    max_chain: int
    threshold: float
    probabilistic: str
    pools: KnownPools | LastingPools | ExpiringPools | None
    def __init__(
        self,
        max_chain: int = ...,
        threshold: float = 0,
        probabilistic: str = "off",
        pools: KnownPools | LastingPools | ExpiringPools | None = None,
    ) -> None: ...
    def chance(self, paid: float, query: float, answer: float) -> float: ...
    def carried(self, paid: float, query: float, answer: float) -> float: ...
    def replay(self, marks: NDArray[np.uint32], sizes: NDArray[np.uint8]) -> bytearray: ...
