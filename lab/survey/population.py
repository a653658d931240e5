"""The simulated hosts that a survey finds, and the truth about them."""

import ipaddress
import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ..layout import SIMULATED_RESOLVERS

OPEN = ("resolver", "forwarder", "transparent_forwarder")

# By name: how many, for each 100 open resolvers.
_OTHERS = {"liar": 2, "refuser": 6, "referrer": 1, "babbler": 1, "quitter": 1}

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


@dataclass(frozen=True)
class Host:
    address: str
    role: str  # one of OPEN or _OTHERS
    askers: Sequence[str] = ()  # who sends its first query, its second, and so on
    false_start: str | None = None  # who asked first and lost the answer
    replies: int = 1

    @property
    def egress(self) -> list[str]:
        """The askers up to the first repeat; the server stops at eight."""
        return list(self.askers[: accepted_after(self.askers, lambda address: address)])


def accepted_after(askers: Sequence[str], block: Callable[[str], object]) -> int:
    """The chain's length by the written definition, apart from the product's rule; 8 is "8 or more"."""
    blocks = [block(address) for address in askers]
    return next((n for n in range(1, 8) if blocks[n] in blocks[:n]), 8)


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


def make_population(open_resolvers: int, seed: int) -> list[Host]:
    draw = random.Random(seed)
    services, weights = zip(*_upstreams(draw), strict=True)
    roles = draw.choices(OPEN, (8, 84, 8), k=open_resolvers)
    roles += [role for role, count in _OTHERS.items() for _ in range(count * open_resolvers // 100)]
    network = ipaddress.ip_network(SIMULATED_RESOLVERS)
    hosts = []
    for offset, role in zip(draw.sample(range(network.num_addresses), len(roles)), roles, strict=True):
        address = str(network[offset])
        service = [address] if role == "resolver" else draw.choices(services, weights)[0]
        hosts.append(
            Host(
                address,
                role,
                askers=draw.choices(service, k=8),
                false_start=draw.choice(service) if draw.random() < 0.02 else None,
                replies=2 if draw.random() < 0.01 else 1,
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
    for host in hosts:
        if host.role in OPEN and len(host.egress) > 1:
            pools.setdefault(host.egress[0], set()).update(host.egress)
    return pools


def true_summary(hosts: Sequence[Host]) -> dict[str, object]:
    """What `pools --json` must say, under the same keys."""
    opened = [host for host in hosts if host.role in OPEN]
    roles = Counter(host.role for host in hosts)
    sources = {address for host in opened for address in host.egress}

    def cdf(octets: int) -> list[float]:
        lengths = [accepted_after(host.askers, lambda address: address.split(".")[:octets]) for host in opened]
        return [sum(length <= limit for length in lengths) / len(opened) for limit in range(1, 9)]

    return {
        "open_resolvers": len(opened),
        "kinds": {kind: roles[kind] for kind in OPEN},
        "rdns_addresses": len(sources),
        "pools": len(true_pools(hosts)),
        "pooled_share": sum(len(host.egress) > 1 for host in opened) / len(opened),
        "chain_cdf": {"basic": cdf(4), "/24": cdf(3), "/16": cdf(2)},
        "features": {
            name: sum(features_of(source)[name] for source in sources) / len(sources)
            for name in features_of("127.0.0.1")
        },
        "replies": {
            "changed": roles["liar"],
            "error": roles["refuser"] + roles["quitter"],
            "empty": roles["referrer"],
            "malformed": roles["babbler"],
            "duplicate": sum(host.replies - 1 for host in hosts),
        },
        "losses": {"incomplete_chains": roles["quitter"]},
    }
