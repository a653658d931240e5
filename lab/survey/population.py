"""The simulated hosts that a survey finds, and the truth about them."""

import ipaddress
import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ..layout import SIMULATED_RESOLVERS

OPEN = ("resolver", "forwarder", "transparent_forwarder")

# By name: how many, for each 100 open resolvers.
_OTHERS = {"liar": 2, "refuser": 6, "referrer": 1, "babbler": 1, "quitter": 1, "filter": 1, "cutter": 1}

# By /16: an AS from the private range, a user-assigned country code, and a description.
_NETWORKS = {
    0: (64512, "XA", "LAB-CORE Lab infrastructure"),
    16: (64513, "XA", "LAB-HOMES Lab home networks"),
    32: (64514, "XB", "LAB-ISP Lab access provider"),
    33: (64515, "XB", "LAB-RACKS Lab hosting"),
    34: (64516, "XC", "LAB-REGION Lab regional carrier"),
    35: (64517, "XC", "LAB-WIDE-1 Lab national carrier"),
    36: (64518, "XD", "LAB-WIDE-2 Lab national carrier"),
    40: (64519, "XD", "LAB-PUBLIC Lab public resolver"),
    41: (64519, "XD", "LAB-PUBLIC Lab public resolver"),
}


# The untidy ways of an open resolver, each with its share of the forwarders.
_HABITS = {
    "asks_two_at_once": 0.02,
    "asks_again_elsewhere": 0.01,  # for the first challenge, through another upstream
    "passes_512_bytes": 0.02,
    "randomises_case": 0.02,
    "adds_subnet": 0.02,
    "drops_question": 0.01,
    "doubles_address": 0.01,
    "dual_stack": 0.005,
}
_INTERCEPTED = ipaddress.ip_network("127.16.77.0/24")
_DUAL_STACK = ["127.32.200.53", "::1"]


@dataclass(frozen=True)
class Host:
    address: str
    role: str  # one of OPEN or _OTHERS
    askers: Sequence[str] = ()  # who sends its first query, its second, and so on
    false_start: str | None = None  # who asked first and lost the answer
    replies: int = 1
    habit: str | None = None  # one of _HABITS
    other_askers: Sequence[str] = ()  # of its second upstream

    @property
    def is_intercepted(self) -> bool:
        return ipaddress.ip_address(self.address) in _INTERCEPTED

    @property
    def chains(self) -> list[list[str]]:
        """For each upstream, the askers up to the first repeat; the server stops at eight."""
        both = (self.askers, self.other_askers)
        return [list(askers[: accepted_after(askers, lambda address: address)]) for askers in both if askers]

    @property
    def egress(self) -> list[str]:
        """The chain that Table 1 uses, by the written definition."""
        if self.habit != "asks_two_at_once":
            return self.chains[0]
        lot = int(ipaddress.ip_address(self.address)) * 2654435761 % 2**32 // 2**16
        return sorted(self.chains, key=" ".join)[lot % 2]


def accepted_after(askers: Sequence[str], block: Callable[[str], object]) -> int:
    """The chain's length by the written definition, apart from the product's rule; 8 is "8 or more"."""
    blocks = [block(address) for address in askers]
    return next((n for n in range(1, min(8, len(blocks))) if blocks[n] in blocks[:n]), 8)


def features_of(source: str) -> dict[str, bool]:
    number = int(ipaddress.ip_address(source))
    return {
        "cookie": number % 5 == 0,
        "mixed_case": number % 7 == 0,
        "client_subnet": number % 11 == 0,
        "dnssec_ok": number % 3 != 0,
    }


def _upstreams(draw: random.Random) -> Iterator[tuple[list[str], float]]:
    """Each recursive service's addresses, and its share of the forwarders."""
    for index in range(150):
        yield [f"127.32.{index}.53"], 0.66 / 150
    for index in range(20):
        yield [f"127.33.{index}.{host + 1}" for host in range(draw.randint(2, 12))], 0.15 / 20
    for index in range(6):
        yield [f"127.34.{4 * index + host % 4}.{host + 1}" for host in range(draw.randint(4, 16))], 0.06 / 6
    for index in range(3):
        yield [f"127.{35 + host % 2}.{index}.{host + 1}" for host in range(draw.randint(4, 8))], 0.02 / 3
    yield [f"127.{40 + (host % 25 == 0)}.{host % 3}.{host // 3 + 1}" for host in range(150)], 0.11


def make_population(open_resolvers: int, seed: int, ipv6: bool = True) -> list[Host]:
    """From 1,000 open resolvers on, 256 of them are one middlebox."""
    draw = random.Random(seed)
    services, weights = zip(*_upstreams(draw), strict=True)
    intercepted = list(_INTERCEPTED) if open_resolvers >= 1000 else []
    roles = draw.choices(OPEN, (8, 84, 8), k=open_resolvers - len(intercepted))
    roles += [role for role, count in _OTHERS.items() for _ in range(count * open_resolvers // 100)]
    free = [address for address in ipaddress.ip_network(SIMULATED_RESOLVERS) if address not in _INTERCEPTED]
    habits = {habit: share for habit, share in _HABITS.items() if ipv6 or habit != "dual_stack"}
    hosts = [Host(str(address), "forwarder", services[0] * 8) for address in intercepted]
    for address, role in zip(map(str, draw.sample(free, len(roles))), roles, strict=True):
        habit = draw.choices([*habits, None], [*habits.values(), 1 - sum(habits.values())])[0]
        habit = habit if role == "forwarder" else None
        service = [address] if role == "resolver" else draw.choices(services, weights)[0]
        service = {"dual_stack": _DUAL_STACK, "passes_512_bytes": services[-1]}.get(habit or "", service)
        other = draw.choice([other for other in services[:150] if other != service])
        hosts.append(
            Host(
                address,
                role,
                askers=draw.choices(service, k=8),
                false_start=draw.choice(service) if draw.random() < 0.02 else None,
                replies=2 if draw.random() < 0.01 else 1,
                habit=habit,
                other_askers=other * 8 if habit in ("asks_two_at_once", "asks_again_elsewhere") else (),
            )
        )
    return hosts


def as_table_text() -> str:
    """The lab's networks in iptoasn's format."""
    return "".join(
        f"127.{block}.0.0\t127.{block}.255.255\t{asn}\t{country}\t{name}\n"
        for block, (asn, country, name) in _NETWORKS.items()
    )


def true_pools(hosts: Sequence[Host]) -> dict[str, set[str]]:
    pools: dict[str, set[str]] = {}
    for chain in (chain for host in hosts if host.role in OPEN for chain in host.chains if len(chain) > 1):
        pools.setdefault(chain[0], set()).update(chain)
    return pools


def _true_groups(hosts: Sequence[Host]) -> int:
    groups: list[set[str]] = []
    for pool in true_pools(hosts).values():
        touched = [group for group in groups if group & pool]
        groups = [group for group in groups if not group & pool] + [pool.union(*touched)]
    return len(groups)


def _block(address: str, octets: int) -> object:
    return address if ":" in address else address.split(".")[:octets]


def true_summary(hosts: Sequence[Host]) -> dict[str, object]:
    """What `pools --json` must say, under the same keys."""
    opened = [host for host in hosts if host.role in OPEN]
    roles = Counter(host.role for host in hosts)
    sources = {address for host in opened for chain in host.chains for address in chain}
    followers = {
        address
        for host in opened
        for askers in (host.askers, host.other_askers)
        for address in askers[1 : accepted_after(askers, lambda address: address) + 1]
    }

    def cdf(octets: int) -> list[float]:
        chains = ([*host.egress, host.egress[0]] for host in opened)
        lengths = [accepted_after(chain, lambda address: _block(address, octets)) for chain in chains]
        return [sum(length <= limit for length in lengths) / len(opened) for limit in range(1, 9)]

    return {
        "open_resolvers": len(opened),
        "kinds": {kind: roles[kind] for kind in OPEN},
        "rdns_addresses": len(sources),
        "pools": len(true_pools(hosts)),
        "pool_groups": _true_groups(hosts),
        "pooled_share": sum(len(host.egress) > 1 for host in opened) / len(opened),
        "chain_cdf": {"basic": cdf(4), "/24": cdf(3), "/16": cdf(2)},
        "several_chains": sum(len(host.chains) > 1 for host in opened),
        "mixed_family": sum(set(host.egress) == set(_DUAL_STACK) for host in opened),
        "unconfirmed": {"truncated": roles["cutter"], "empty": roles["filter"]},
        "suspect_subnets": int(any(host.is_intercepted for host in hosts)),
        "features": {
            name: sum(features_of(source)[name] for source in followers) / len(followers)
            for name in features_of("127.0.0.1")
        },
        "replies": {
            "changed": roles["liar"],
            "error": roles["refuser"] + roles["quitter"],
            "empty": roles["referrer"] + roles["filter"],
            "malformed": roles["babbler"],
            "duplicate": sum(host.replies - 1 for host in hosts),
        },
        "losses": {"incomplete_chains": roles["quitter"]},
    }
