from typing import Any

import numpy as np
from numpy.typing import NDArray

COUNTS: np.dtype[Any]

class Sink: ...

class ClientCounter(Sink):
    def take(self) -> NDArray[Any]: ...

class SizePairs(Sink):
    pairs: dict[tuple[int, int], int]
    queries: int
    unmatched_responses: int
    truncated: int
    with_rrsig: int
