import numpy as np
from numpy.typing import NDArray

from .address_set import AddressSet

class Places:
    def __init__(self, seed: int) -> None: ...
    def of(self, addresses: NDArray[np.uint32]) -> NDArray[np.uint32]: ...
    def addresses(self, places: NDArray[np.uint32]) -> NDArray[np.uint32]: ...

class Permutation:
    size: int
    def __init__(
        self,
        addresses: AddressSet,
        seed: int,
        shard: int = 1,
        shards: int = 1,
        holes: AddressSet = ...,
        places: Places | None = None,
    ) -> None: ...
    def addresses(self, start: int, stop: int) -> NDArray[np.uint32]: ...
    def positions(self, addresses: NDArray[np.uint32]) -> NDArray[np.int64]: ...
    def holes_before(self, stop: int) -> int: ...
