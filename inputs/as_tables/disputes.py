"""Where two AS tables disagree."""

import numpy as np
from numpy.typing import NDArray

from .table import Route

_NO_ROW = -1


def addresses_in_dispute(one: list[Route], other: list[Route], bits: int) -> int:
    """How many addresses of that family have a row in both tables, with different ASes."""
    tables = [[route for route in table if route.span.bits == bits] for table in (one, other)]
    if not all(tables):
        return 0
    spans = [route.span for table in tables for route in table]
    edges = sorted({span.first for span in spans} | {span.last + 1 for span in spans})
    stretch_at = {edge: index for index, edge in enumerate(edges)}
    first, second = (_as_of_each_stretch(table, stretch_at) for table in tables)
    disputed = np.flatnonzero((first != second) & (first != _NO_ROW) & (second != _NO_ROW))
    return sum(edges[index + 1] - edges[index] for index in disputed.tolist())


def _as_of_each_stretch(routes: list[Route], stretch_at: dict[int, int]) -> NDArray[np.int64]:
    found = np.full(len(stretch_at), _NO_ROW, np.int64)
    for span, origins, _ in sorted(routes, key=lambda route: route.span.first - route.span.last):  # the narrowest last
        found[stretch_at[span.first] : stretch_at[span.last + 1]] = origins[0]
    return found
