"""What a scan is to do, and what its earlier runs did."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ....protocol.permutation import Permutation
from ..events import Heard, UpstreamsOf
from .block import Pass, Recheck


@dataclass(frozen=True)
class Course:
    order: Permutation
    size: int
    rate: float  # the highest that the user's limits allow
    cooldown: float
    repairs: bool = True
    upstreams: UpstreamsOf | None = None
    is_scattered: bool = False  # its targets are whole ranges, where few addresses can be open


class Past(NamedTuple):
    """What a scan's earlier runs did. `log` is in the order of time, from a little before the open block."""

    position: int = 0
    block_start: int = 0
    attempts: int = 0
    log: Iterable[Heard | Recheck | Pass] = ()
    is_proven: bool = False  # some check has been answered
