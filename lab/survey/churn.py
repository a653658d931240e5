"""The simulated hosts a week later, and the truth about what changed."""

import random
from collections.abc import Callable, Sequence
from dataclasses import replace

from .population import OPEN, Host, make_population

GONE, NEW, OTHER_KIND, OTHER_UPSTREAM = 0.2, 0.15, 0.02, 0.05  # shares of the hosts


def next_week(hosts: Sequence[Host], seed: int) -> list[Host]:
    """The middlebox stays as it is."""
    draw, later = random.Random(f"week {seed}"), []
    forwarders = [host for host in hosts if host.role == "forwarder" and not host.habit]
    for host in hosts:
        is_plain = host.role == "forwarder" and not host.habit
        if host.is_intercepted:
            later.append(host)
        elif draw.random() < GONE:
            continue
        elif is_plain and draw.random() < OTHER_KIND:
            later.append(replace(host, role="resolver", askers=[host.address] * 8, false_start=None))
        elif is_plain and draw.random() < OTHER_UPSTREAM:
            other = draw.choice(forwarders)
            later.append(replace(host, askers=other.askers, traits=other.traits, false_start=None))
        else:
            later.append(host)
    taken = {host.address for host in hosts}
    newcomers = make_population(int(NEW * sum(host.role in OPEN for host in hosts)), seed + 1, ipv6=False)
    return later + [host for host in newcomers if host.address not in taken]


def true_comparison(
    old: Sequence[Host], new: Sequence[Host], both_probed: Callable[[str], bool] = lambda _: True
) -> dict[str, int]:
    """What `compare --json` must say, under the same keys, if each survey found all its hosts."""
    everyone = [{host.address: host.role for host in hosts if host.role in OPEN} for hosts in (old, new)]
    before, after = ({address: kind for address, kind in own.items() if both_probed(address)} for own in everyone)
    stayed = before.keys() & after.keys()
    return {
        "stayed": len(stayed),
        "appeared": len(after) - len(stayed),
        "gone": len(before) - len(stayed),
        "not_compared": sum(map(len, everyone)) - len(before) - len(after),
        "changed_kind": sum(before[address] != after[address] for address in stayed),
    }
