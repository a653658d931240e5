"""The engine's core in hundreds of seeded worlds. SOAK_WORLDS multiplies their number."""

import math
import os
import random
from functools import partial

import pytest

from dnsurvey.protocol.address_set import AddressSet
from dnsurvey.scanner.engine.sweeps.known import MOST_CHECKS
from dnsurvey.scanner.engine.sweeps.repairs import MOST_REPAIRS
from support.world import FAILURES, FIRST_ADDRESS, Host, Scan, Upstream, World

MORE = int(os.environ.get("SOAK_WORLDS", "1"))


def population(chance, resolvers, closed_for_each):
    """Forwarders behind a few upstreams of uneven size, resolvers that ask for themselves, and closed hosts."""
    upstreams = [
        Upstream([10 * n + k for k in range(chance.choice([1, 1, 2, 4]))], delay=chance.choice([0.02, 0.1, 0.3]))
        for n in range(chance.randint(1, 8))
    ]
    own = round(resolvers * chance.uniform(0, 0.2))
    hosts = [Host(Upstream([1000 + n])) for n in range(own)]
    hosts += map(Host, chance.choices(upstreams, [1 / (n + 1) for n in range(len(upstreams))], k=resolvers - own))
    failures = chance.choices(["refused", "servfail", "empty"], [20, 2, 1], k=int(resolvers * closed_for_each))
    return upstreams, hosts + [Host(failure=failure) for failure in failures]


def a_world(seed, hit_rates=(1 / 2000, 1), seconds=(3, 30)):
    """With its upstreams, and a rate at which it takes so many seconds."""
    chance = random.Random(seed)
    hit_rate, resolvers = math.exp(chance.uniform(*map(math.log, hit_rates))), chance.randint(100, 400)
    upstreams, hosts = population(chance, resolvers, min(1 / hit_rate - 1, chance.uniform(0, 1)))
    world = World(max(len(hosts), round(resolvers / hit_rate)), hosts, seed)
    return world, upstreams, world.size / chance.uniform(*seconds)


def through_faults(seed):
    world, _, rate = a_world(seed)
    chance, seconds, events = world.chance, world.size / rate, []
    for _ in range(chance.randint(1, 3)):
        start = chance.uniform(0, 1.5 * seconds)
        world.outages.append((start, start + chance.choice([1, 3, 8, 40]), 1))
    for _ in range(chance.randint(0, 2)):
        events.append((chance.uniform(0, 2 * seconds), partial(Scan.kill, for_seconds=chance.uniform(0, 5))))
    for _ in range(chance.randint(0, 2)):
        first = FIRST_ADDRESS + chance.randrange(world.size)
        blocked = AddressSet([first], [first + world.size // 8])
        events.append((chance.uniform(0, 2 * seconds), partial(Scan.opt_out, addresses=blocked)))
    scan = Scan(world, rate, events, canary=chance.random() < 0.3, tick=0.097, cooldown=3).run()
    while scan.outage:  # as systemd would
        scan.run()
    return scan


@pytest.mark.slow
def test_outages_kills_and_opt_outs_lose_nothing_unnoticed():
    scans = [through_faults(seed) for seed in range(200 * MORE)]
    for seed, scan in enumerate(scans):
        assert all(moment <= since for host, since in scan.opted_out_at.items() for moment in host.times), seed
        lost = scan.truth - scan.found
        # The manual's limit: an outage that costs a handful of answers may pass for chance.
        assert len(lost) <= 15 or scan.has_caution or not scan.found, (seed, len(lost))
    assert sum(scan.found >= scan.truth for scan in scans) >= 0.95 * len(scans)
    assert sum(scan.has_caution for scan in scans) <= 0.03 * len(scans)


def under_pressure(seed):
    """Every fourth world is healthy, though resolvers may come and go in it. Every third is only measured."""
    world, upstreams, rate = a_world(seed)
    chance, seconds = world.chance, world.size / rate
    for host in world.hosts if chance.random() < 0.5 else ():
        if chance.random() < 0.03 and host.upstream:
            host.goes_at = chance.uniform(0, 2 * seconds + 10)
    troubles = chance.sample(["limit", "loss", "dip", "shunning"], chance.randint(1, 2)) if seed % 4 else []
    if "limit" in troubles:
        for upstream in chance.sample(upstreams, chance.randint(1, min(2, len(upstreams)))):
            load = sum(host.upstream is upstream for host in world.hosts) / seconds
            upstream.limit, upstream.failure = max(2, load * chance.uniform(0.1, 1)), chance.choice(list(FAILURES))
            upstream.penalty = chance.choice([0, 0, 0, 10])
    if "loss" in troubles:
        world.loss = chance.choice([0.01, 0.03, 0.1, 0.2])
    start = chance.uniform(0.1, 0.9) * seconds
    if "dip" in troubles:
        world.outages.append((start, start + chance.uniform(0.05, 0.3) * seconds, chance.uniform(0.3, 1)))
    if "shunning" in troubles:
        chance.choice(upstreams).shuns = (start, start + 60)
    return Scan(world, rate, tick=0.097, cooldown=3, repairs=bool(seed % 3)).run()


@pytest.fixture(scope="module")
def pressed():
    return [under_pressure(seed) for seed in range(120 * MORE)]


@pytest.mark.slow
@pytest.mark.parametrize("repairs", [False, True], ids=["measured", "repaired"])
def test_the_interval_of_recall_holds_the_truth(pressed, repairs):
    scans = [scan for seed, scan in enumerate(pressed) if seed % 4 and scan.course.repairs == repairs]
    holds = [scan.recall.low <= scan.true_recall <= scan.recall.high for scan in scans]
    assert sum(holds) >= 0.9 * len(holds)
    # An interval from 0 to 1 would hold it too.
    assert sorted(scan.recall.high - scan.recall.low for scan in scans)[len(scans) // 2] < 0.2


@pytest.mark.slow
def test_healthy_worlds_cost_little_and_get_no_caution(pressed):
    healthy = pressed[::4]
    assert sum(scan.has_caution for scan in healthy) <= 0.02 * len(healthy)
    assert sum(scan.extra > max(200, scan.world.size / 100) for scan in healthy) <= 0.02 * len(healthy)


@pytest.mark.slow
def test_repairs_find_nearly_all_or_say_so(pressed):
    scans = [scan for scan in pressed if scan.course.repairs]
    assert sum(scan.true_recall >= 0.98 for scan in scans) >= 0.8 * len(scans)
    assert sum(scan.true_recall < 0.95 and not scan.has_caution for scan in scans) <= 0.03 * len(scans)
    most = 1 + MOST_REPAIRS + MOST_CHECKS
    assert all(len(host.times) <= most for scan in scans if not scan.pauses for host in scan.world.hosts)


def under_a_ban(seed):
    """An upstream that is asked too fast turns everything away for a while, and slow questions can set it off again."""
    world, (upstream, *_), rate = a_world(seed, seconds=(2, 15))
    chance = world.chance
    load = sum(host.upstream is upstream for host in world.hosts) * rate / world.size
    upstream.limit, upstream.failure = max(4, load * chance.uniform(0.1, 0.9)), chance.choice(list(FAILURES))
    upstream.penalty = chance.choice([2, 10, 30, 60])
    return Scan(world, rate, tick=0.097, cooldown=3, repairs=bool(seed % 4)).run()


@pytest.mark.slow
def test_a_ban_is_outlasted_or_reported():
    scans = [under_a_ban(seed) for seed in range(40 * MORE)]
    assert sum(scan.recall.low <= scan.true_recall <= scan.recall.high for scan in scans) >= 0.9 * len(scans)
    assert sum(scan.true_recall < 0.95 and not scan.has_caution for scan in scans) <= 0.03 * len(scans)
