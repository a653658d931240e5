"""What the core is told, and the actions that it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...protocol.address_set import AddressSet
from ...protocol.outcomes import Exclusion
from .pacing import Ticket

NO_UPSTREAM = -1
UpstreamsOf = Callable[[NDArray[np.uint32]], list[int]]  # of each address


class Heard(NamedTuple):
    """A reply. `named` and `attempt` are in its name."""

    named: int
    attempt: int
    outcome: int
    rcode: int
    upstream: int  # the mark of the first requester in its chain
    reached_server: bool
    source: int = 0
    copy: int = 1  # how many such replies have come
    size: int = 0


@dataclass(eq=False, slots=True)
class Ask:
    """Send one question. `Engine.sent` is told when it has left."""

    address: int
    named: int  # the target in its name: the address, or for a check a serial number
    attempt: int
    about: Any = None  # for the schedule that asks
    upstream: int | None = None  # whose pace it keeps, if any
    shows_limit: bool = True  # whether a failure may mean that the upstream is limiting us
    timeout: float | None = None  # None: by the delays seen. A later reply still counts.
    canary_port: int | None = None
    sent_at: float = math.nan
    ticket: Ticket | None = None


class Sweep(NamedTuple):
    """Probe the targets at these positions, in place of any earlier sweep. `Engine.swept` is told how far it is."""

    start: int
    stop: int
    attempt: int
    left_out: AddressSet


class Rate(NamedTuple):
    """Send at most so many packets a second, or fewer if the user said so."""

    most: float


class Pause(NamedTuple):
    cause: str
    position: int
    back_to: int


class GoOn(NamedTuple):
    position: int
    after: float  # seconds


class Exclude(NamedTuple):
    """Record that this target got no probe, although its turn had come."""

    address: int
    reason: Exclusion


class Store(NamedTuple):
    """Record this, or write its row anew."""

    record: Any


class Warn(NamedTuple):
    text: str


Action = Ask | Sweep | Rate | Pause | GoOn | Exclude | Store | Warn
