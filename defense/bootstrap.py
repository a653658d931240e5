"""Which queries with only a client cookie get a server cookie, under a `cookie` policy.

Such a query proves nothing, so each reply may go to a victim. Honest clients need one reply each now and then, which an
allowance covers. What goes beyond it is a flood, and gets a share, up to a limit.
"""

import math
from typing import NamedTuple

from ..base.expiring import Expiring
from .options import DparOptions

_CLIENT_COOKIE = 8
_COUNTING_SECONDS = 600


class Allowance(NamedTuple):
    burst: float
    rate: float  # a second


OF_A_CLIENT, OF_A_SUBNET = Allowance(10, 1), Allowance(100, 20)


class _Buckets:
    """Token buckets by key. Each is stored as the time at which it is full again."""

    def __init__(self, allowance: Allowance, capacity: int) -> None:
        self._allowance, self._full_at = allowance, Expiring[bytes, float](capacity)

    def take(self, key: bytes, now: float) -> bool:
        burst, rate = self._allowance
        full_at = min(self._full_at.get(key, now) or now, now + burst / rate) + 1 / rate
        if (full_at - now) * rate > burst + 0.001:
            return False
        self._full_at.put(key, full_at, full_at)
        return True


class Bootstrap:
    def __init__(self, options: DparOptions) -> None:
        self._share = options.bootstrap
        self._clients, self._subnets = (_Buckets(own, options.capacity) for own in (OF_A_CLIENT, OF_A_SUBNET))
        self._limit = _Buckets(Allowance(options.bootstrap_limit, options.bootstrap_limit), options.capacity)
        self._beyond: Expiring[bytes, int] = Expiring(options.capacity)

    def allows(self, subnet: bytes, address: bytes, cookie: bytes, now: float) -> bool:
        if not self._share:
            return False
        # The client's first, so that one which repeats itself cannot use up its neighbours' allowance.
        if self._clients.take(address + cookie[:_CLIENT_COOKIE], now) and self._subnets.take(subnet, now):
            return True
        seen = self._beyond.get(subnet, now) or 0
        self._beyond.put(subnet, seen + 1, now + _COUNTING_SECONDS)
        return math.ceil((seen + 1) * self._share) > math.ceil(seen * self._share) and self._limit.take(subnet, now)
