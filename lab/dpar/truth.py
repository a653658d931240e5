"""What the DPAR commands must say of made-up clients, by a plain reading of the definitions."""

import ipaddress
from collections import Counter
from typing import Any

from ...protocol.addresses import pack
from .traffic import Clients


def _subnet(address: str) -> bytes:
    return pack(address)[: 6 if ":" in address else 3]


def _of_version(clients: Clients, version: int) -> Clients:
    return {address: counts for address, counts in clients.items() if (":" in address) == (version == 6)}


def _classes(clients: Clients) -> dict[bytes, list[str]]:
    subnets: dict[bytes, list[str]] = {}
    for address, counts in clients.items():
        kind = "cookie" if counts["cookie"] else "udp" if counts["udp"] else "tcp"
        subnets.setdefault(_subnet(address), []).append(kind)
    return subnets


def true_policies(clients: Clients, version: int, strategy: str = "dominant") -> dict[bytes, str]:
    """Those of the active subnets."""

    def policy(kinds: list[str]) -> str:
        is_held_back = strategy == "least-secure" and "udp" in kinds
        return "cookie" if kinds.count("cookie") > kinds.count("udp") and not is_held_back else "udp"

    return {subnet: policy(kinds) for subnet, kinds in _classes(_of_version(clients, version)).items()}


def true_bases(policies: dict[bytes, str]) -> dict[bytes, tuple[str, list[str]]]:
    """Each active base's policy, and its 256 subnets'."""
    bases: dict[bytes, list[str]] = {}
    for subnet, policy in policies.items():
        bases.setdefault(subnet[:-1], ["none"] * 256)[subnet[-1]] = policy
    return {base: (max(("udp", "cookie", "none"), key=own.count), own) for base, own in bases.items()}


def true_totals(clients: Clients, version: int, strategy: str = "dominant") -> dict[str, int]:
    policies = true_policies(clients, version, strategy)
    bases = true_bases(policies)
    return {
        "clients": len(_of_version(clients, version)),
        "active_bases": len(bases),
        "active_subnets": len(policies),
        "delegations": sum(256 - own.count(policy) for policy, own in bases.values()),
    }


def true_landscape(clients: Clients, version: int, strategy: str = "dominant") -> dict[str, Any]:
    names = [f"{word}_{kind}" for word in ("all", "favor") for kind in ("udp", "cookie", "tcp")]
    uniformity = dict.fromkeys(["one_client", *names, "no_favor"], 0)
    for kinds in _classes(_of_version(clients, version)).values():
        (first, most), *others = Counter(kinds).most_common()
        mixed = "no_favor" if others and others[0][1] == most else f"favor_{first}"
        uniformity["one_client" if len(kinds) == 1 else mixed if others else f"all_{first}"] += 1
    chosen = [policy for policy, _ in true_bases(true_policies(clients, version, strategy)).values()]
    return {
        **true_totals(clients, version, strategy),
        "base_policies": {policy: chosen.count(policy) for policy in ("none", "udp", "cookie")},
        "uniformity": uniformity,
    }


def established(real: Clients) -> Clients:
    """Those of the real clients that can be believed."""
    seen_again = {address: counts for address, counts in real.items() if counts.total() > 1}
    return {address: counts for address, counts in seen_again.items() if ipaddress.ip_address(address).is_global}


def true_transitions(old: Clients, new: Clients, version: int) -> dict[str, dict[str, int]]:
    before, after = true_policies(old, version), true_policies(new, version)
    moves: dict[str, Counter[str]] = {}
    for subnet in sorted(before.keys() | after.keys()):
        moves.setdefault(before.get(subnet, "none"), Counter())[after.get(subnet, "none")] += 1
    return {policy: dict(row) for policy, row in moves.items()}


def true_cost(learned: Clients, later: Clients, version: int, strategy: str = "dominant") -> dict[str, int]:
    policies, clients = true_policies(learned, version, strategy), _of_version(later, version)
    dropped = [
        {"udp": 0, "cookie": counts["udp"], "none": counts.total()}[policies.get(_subnet(address), "none")]
        for address, counts in clients.items()
    ]
    return {
        "clients": len(clients),
        "queries": sum(counts.total() for counts in clients.values()),
        "clients_hit": sum(map(bool, dropped)),
        "queries_dropped": sum(dropped),
    }
