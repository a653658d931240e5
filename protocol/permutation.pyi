import numpy as np
from numpy.typing import NDArray

from .address_set import AddressSet

class Permutation:
    size: int
    def __init__(self, addresses: AddressSet, seed: int, shard: int = 1, shards: int = 1) -> None: ...
    def addresses(self, start: int, stop: int) -> NDArray[np.uint32]: ...
    def positions(self, addresses: NDArray[np.uint32]) -> NDArray[np.int64]: ...
