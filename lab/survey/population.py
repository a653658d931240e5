"""The simulated hosts that a survey finds, and the truth about them."""

import functools
import ipaddress
import random
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..layout import SIMULATED_RESOLVERS
from .upstreams import DUAL_STACK, LONE, PUBLIC, SERVICES, WEAK_PORTS, Service, lone_resolver

OPEN = ("resolver", "forwarder", "transparent_forwarder")

# By name: how many, for each 100 open resolvers.
_OTHERS = {"liar": 2, "refuser": 6, "referrer": 1, "babbler": 1, "quitter": 1, "filter": 1, "cutter": 1}

# The untidy ways of an open resolver, each with its share of the forwarders.
_HABITS = {
    "asks_two_at_once": 0.02,
    "asks_again_elsewhere": 0.01,  # for the first challenge, through another upstream
    "passes_512_bytes": 0.02,
    "randomises_case": 0.02,
    "adds_subnet": 0.02,
    "drops_question": 0.01,
    "doubles_address": 0.01,
    "validates_itself": 0.02,
    "dual_stack": 0.005,
    "injects": 0.01,  # a forged answer comes before the true one
    "repeats": 0.004,
    "raises_ttl": 0.01,
}
REPEATS = 25
LIE = "192.0.2.66"
# What version.bind gives, with its family. None is a refusal.
_CLAIMS = {
    "resolver": [("9.18.24-1-Debian", "BIND"), ("unbound 1.17.1", "Unbound"), (None, None)],
    "forwarder": [("dnsmasq-2.80", "dnsmasq"), ("dnsmasq-2.51", "dnsmasq"), ("<none>", None), (None, None)],
    "transparent_forwarder": [(None, None)],
}
_INTERCEPTED = ipaddress.ip_network("127.16.77.0/24")


@dataclass(frozen=True)
class Host:
    address: str
    role: str  # one of OPEN or _OTHERS
    askers: Sequence[str] = ()  # who sends its first query, its second, and so on
    false_start: str | None = None  # who asked first and lost the answer
    replies: int = 1
    habit: str | None = None  # one of _HABITS
    other_askers: Sequence[str] = ()  # of its second upstream
    traits: frozenset[str] = frozenset()  # the columns of a profile that are true for it

    @property
    def is_intercepted(self) -> bool:
        return ipaddress.ip_address(self.address) in _INTERCEPTED

    @property
    def claim(self) -> tuple[str | None, str | None]:
        return random.Random(self.address).choice(_CLAIMS.get(self.role, [(None, None)]))

    @property
    def udp_limit(self) -> int:
        return 512 if self.habit == "passes_512_bytes" else random.Random(self.address).choice([1232, 1232, 1472, 4096])

    @property
    def serves_any(self) -> bool:
        return random.Random(f"any {self.address}").random() < 0.7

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


@functools.cache
def features_of(source: str) -> dict[str, bool]:
    number = int(ipaddress.ip_address(source))
    return {
        "cookie": number % 5 == 0,
        "mixed_case": number % 7 == 0,
        "client_subnet": number % 11 == 0,
        "dnssec_ok": number % 3 != 0,
    }


def make_population(open_resolvers: int, seed: int, ipv6: bool = True) -> list[Host]:
    """From 1,000 open resolvers on, 256 of them are one middlebox."""
    draw = random.Random(seed)
    weights = [service.share for service in SERVICES]
    intercepted = list(_INTERCEPTED) if open_resolvers >= 1000 else []
    roles = draw.choices(OPEN, (8, 84, 8), k=open_resolvers - len(intercepted))
    roles += [role for role, count in _OTHERS.items() for _ in range(count * open_resolvers // 100)]
    free = [address for address in ipaddress.ip_network(SIMULATED_RESOLVERS) if address not in _INTERCEPTED]
    habits = {habit: share for habit, share in _HABITS.items() if ipv6 or habit != "dual_stack"}
    hosts = [Host(str(address), "forwarder", LONE[0].askers(draw), traits=LONE[0].traits) for address in intercepted]
    for address, role in zip(map(str, draw.sample(free, len(roles))), roles, strict=True):
        habit = draw.choices([*habits, None], [*habits.values(), 1 - sum(habits.values())])[0]
        habit = habit if role == "forwarder" else None
        service: Service = lone_resolver(address) if role == "resolver" else draw.choices(SERVICES, weights)[0]
        service = {"dual_stack": DUAL_STACK, "passes_512_bytes": PUBLIC}.get(habit or "", service)
        other = draw.choice([other for other in LONE if other != service])
        hosts.append(
            Host(
                address,
                role,
                askers=service.askers(draw),
                false_start=draw.choice(service.addresses) if draw.random() < 0.02 else None,
                replies=REPEATS if habit == "repeats" else 2 if draw.random() < 0.01 else 1,
                habit=habit,
                other_askers=other.askers(draw) if habit in ("asks_two_at_once", "asks_again_elsewhere") else (),
                traits=service.traits | ({"validates"} if habit == "validates_itself" else set()),
            )
        )
    return hosts


def true_pools(hosts: Sequence[Host]) -> dict[str, set[str]]:
    pools: dict[str, set[str]] = {}
    for chain in (chain for host in hosts if host.role in OPEN for chain in host.chains if len(chain) > 1):
        pools.setdefault(chain[0], set()).update(chain)
    return pools


def true_exposure(hosts: Sequence[Host]) -> dict[str, int]:
    """A weak upstream shows once it has served six targets. Each sends two queries for one."""
    chains = [{address for chain in host.chains for address in chain} for host in hosts if host.role in OPEN]
    weak = {address for address in WEAK_PORTS if sum(address in own for own in chains) >= 6}
    return {"weak_rdns": len(weak), "open_resolvers_behind": sum(bool(own & weak) for own in chains)}


def _true_groups(hosts: Sequence[Host]) -> int:
    groups: list[set[str]] = []
    for pool in true_pools(hosts).values():
        touched = [group for group in groups if group & pool]
        groups = [group for group in groups if not group & pool] + [pool.union(*touched)]
    return len(groups)


def _block(address: str, octets: int) -> object:
    return address if ":" in address else address.split(".")[:octets]


def true_summary(hosts: Sequence[Host]) -> dict[str, Any]:
    """What `pools --json` must say, under the same keys."""
    opened = [host for host in hosts if host.role in OPEN]
    roles, habits = Counter(host.role for host in hosts), Counter(host.habit for host in hosts)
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
        "mixed_family": sum(set(host.egress) == set(DUAL_STACK.addresses) for host in opened),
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
        "amplification": {"repeaters": habits["repeats"]},
        "manipulation": {
            "changed": roles["liar"],
            "conflicting": habits["injects"],
            "top_answers": [{"address": LIE, "targets": roles["liar"] + habits["injects"]}],
            "ttl": {"raised": habits["raises_ttl"], "lowered": 0},
        },
        "losses": {"incomplete_chains": roles["quitter"]},
    }
