"""Confidence intervals, at 95%."""

import math
from dataclasses import dataclass

_Z = 1.959964


@dataclass(frozen=True)
class Interval:
    value: float
    low: float
    high: float


def wilson(hits: int, total: int, sampled: float = 0) -> Interval:
    """Wilson's interval for a share. It narrows to nothing as the `sampled` part of the population nears 1."""
    z = _Z * math.sqrt(1 - sampled)
    middle, spread = hits + z**2 / 2, z * math.sqrt(hits * (total - hits) / total + z**2 / 4)
    low, high = ((middle + sign * spread) / (total + z**2) for sign in (-1, 1))
    return Interval(hits / total, low if hits else 0.0, high if hits < total else 1.0)
