"""A sample that lasts: whether an address is in it depends on the address, the share and the seed alone.

Each /16 is shuffled, and its first `share * 65,536` places are taken, with the fraction drawn by lot. So every address
has the chance `share`, and a smaller share lies inside a larger one. The places of a whole /16 are one range, so
a sample takes little room, and no time for the addresses that it leaves out.
"""

import hashlib
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .address_set import AddressSet
from .permutation import Places

_BLOCK = 2**16
_STARTS = np.arange(_BLOCK) * _BLOCK


class LastingSample:
    def __init__(self, share: float, seed: int) -> None:
        self.share, self.seed, self.places = share, seed, Places(seed)

    @cached_property
    def _quotas(self) -> NDArray[np.int64]:
        lots = np.frombuffer(hashlib.shake_128(f"lots {self.seed}".encode()).digest(4 * _BLOCK), ">u4") / 2**32
        return np.floor(self.share * _BLOCK + lots).astype(np.int64)

    def holds(self, addresses: NDArray[np.uint32]) -> NDArray[np.bool_]:
        return self.places.of(addresses) % _BLOCK < self._quotas[addresses // _BLOCK]

    def places_in(self, allowed: AddressSet) -> AddressSet:
        """Of its members among these. Part of a /16 is gone through by its addresses or by its places, if fewer."""
        sizes, quotas = np.diff(allowed.count_below(np.append(_STARTS, 2**32))), self._quotas
        is_whole, is_sparse = sizes == _BLOCK, sizes <= quotas
        parts = [_first_places(np.where(is_whole, quotas, 0))]
        for addresses in (allowed & _first_places(_BLOCK * (is_sparse & ~is_whole))).addresses():
            parts.append(AddressSet.of_each(self.places.of(addresses[self.holds(addresses)])))
        for places in _first_places(np.where(is_whole | is_sparse, 0, quotas)).addresses():
            parts.append(AddressSet.of_each(places[allowed.holds(self.places.addresses(places))]))
        return AddressSet.union(parts)

    def addresses_at(self, places: AddressSet) -> Iterator[NDArray[np.uint32]]:
        return map(self.places.addresses, places.addresses())


def _first_places(counts: NDArray[np.int64]) -> AddressSet:
    """So many of each /16."""
    return AddressSet(_STARTS[counts > 0], (_STARTS + counts - 1)[counts > 0])
