"""The recursive services behind the lab's forwarders. Their shares are chosen to give the paper's chain lengths."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

# The share of lone resolvers with each trait. These are made up.
_TRAITS = {"tcp_fallback": 0.9, "minimises": 0.55, "reaches_ipv6": 0.4, "validates": 0.35}
_LONE_SERVICES, _LONE_SHARE = 150, 0.745


@dataclass(frozen=True)
class Service:
    addresses: Sequence[str]
    share: float  # of the forwarders
    traits: frozenset[str]
    in_turn: bool = True  # as a load balancer hands out queries; else at random

    def askers(self, draw: random.Random) -> list[str]:
        """Who sends a client's first query, its second, and so on."""
        if not self.in_turn:
            return draw.choices(self.addresses, k=8)
        start = draw.randrange(len(self.addresses))
        return [self.addresses[(start + step) % len(self.addresses)] for step in range(8)]


def _service(addresses: Sequence[str], share: float, in_turn: bool = True) -> Service:
    draw = random.Random(addresses[0])
    traits = frozenset(trait for trait, chance in _TRAITS.items() if draw.random() < chance)
    return Service(addresses, share, traits, in_turn)


def lone_resolver(address: str, share: float = 0) -> Service:
    return _service([address], share)


def _in_one_subnet(subnet: int, size: int) -> list[str]:
    return [f"127.33.{subnet}.{host + 1}" for host in range(size)]


LONE = [lone_resolver(f"127.32.{index}.53", _LONE_SHARE / _LONE_SERVICES) for index in range(_LONE_SERVICES)]
PUBLIC = Service([f"127.40.{host // 2 % 2}.{host + 1}" for host in range(12)], 0.081, frozenset(_TRAITS))
DUAL_STACK = Service(["127.32.200.53", "::1"], 0, frozenset({"tcp_fallback", "reaches_ipv6"}), in_turn=False)
LIMITED, ITS_LIMIT = _service(_in_one_subnet(0, 2), 0.034), 20  # it refuses more questions a second than that
# The source ports of those that do not draw them at random, for the nth query.
WEAK_PORTS: dict[str, Callable[[int], int]] = {
    LONE[1].addresses[0]: lambda _: 5300,
    LONE[2].addresses[0]: lambda query: 20000 + query % 9000,
    LONE[3].addresses[0]: lambda query: 30000 + random.Random(query).randrange(500),
}
SERVICES = [
    *LONE,
    LIMITED,
    _service(_in_one_subnet(1, 3), 0.026, in_turn=False),
    _service(["127.35.0.1", "127.36.0.1"], 0.009),
    _service(_in_one_subnet(2, 3), 0.014),
    _service([f"127.34.{subnet}.1" for subnet in range(3)], 0.013),
    _service(_in_one_subnet(3, 4), 0.026),
    _service([f"127.34.{4 + host // 3}.{host + 1}" for host in range(5)], 0.021),
    _service(_in_one_subnet(4, 6), 0.025),
    _service(_in_one_subnet(5, 7), 0.013),
    PUBLIC,
]
