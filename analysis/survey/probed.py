"""Which addresses some scans probed. It is worked out from their order, since silent targets leave no row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, Row

from ...db.scans import allowed_of
from ...protocol.permutation import Permutation


class Probed:
    def __init__(self, connection: Connection, scans: Sequence[Row[Any]]) -> None:
        self._scans = [(scan, allowed_of(connection, scan.id)) for scan in scans]

    def in_range(self, addresses: NDArray[np.uint32]) -> NDArray[np.bool_]:
        """Whether each address is among those that a scan drew its targets from."""
        found = np.zeros(len(addresses), bool)
        for _, allowed in self._scans:
            found |= allowed.holds(addresses)
        return found

    def holds(self, addresses: NDArray[np.uint32]) -> NDArray[np.bool_]:
        found = np.zeros(len(addresses), bool)
        for scan, allowed in self._scans:
            positions = Permutation(allowed, scan.seed, scan.shard, scan.shards).positions(addresses)
            found |= (positions >= 0) & (positions < scan.position)
        return found
