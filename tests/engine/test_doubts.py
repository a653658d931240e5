"""When a scan must doubt its path, and when it must not, in simulated time."""

import itertools
from functools import partial

import pytest

from dnsurvey.protocol.address_set import AddressSet
from dnsurvey.scanner.engine.sweeps.silence import Silence
from support.world import ANSWER, CANARY, FAILURES, FIRST_ADDRESS, Host, Scan, Upstream, World, behind


def world(size=4096, resolvers=512, **options):
    return World(size, behind(Upstream([1]), resolvers), **options)


@pytest.mark.parametrize("answers", [10, 150])
def test_a_stretch_is_silent_once_chance_cannot_explain_it(answers):
    silence, last = Silence(0), 100 * answers - 1
    silence.add(range(99, last + 1, 100))
    gap = next(g for g in itertools.count(1) if (1 - g / (last + 1 + g)) ** answers < 1 / 10_000 / answers)
    assert not silence.is_silent_up_to(last + gap) and silence.is_silent_up_to(last + gap + 1)


@pytest.mark.parametrize(
    "outages",
    [[(0, 1)], [(1, 2), (5, 6), (9.5, 10.5)], [(1.5, 4.2)], [(3.6, 30)], [(1, 400)]],
    ids=["from the start", "three short ones", "until just after the end", "the last probes", "a long one"],
)
def test_an_outage_loses_nothing(outages):
    scan = Scan(world(outages=[(*outage, 1) for outage in outages]), 1000).run()
    assert len(scan.found) == 512 and not scan.has_caution


def test_a_long_outage_ends_the_run_and_resuming_finishes_it():
    scan = Scan(world(outages=[(1.3, 100, 1)]), 1000, max_outage=20).run()
    assert "paused for 20 s" in scan.outage and scan.checkpoint < 1300
    assert scan.run().outage and scan.checkpoint < 1300
    scan.now = 100
    assert len(scan.run().found) == 512 and not scan.outage


def test_a_resume_in_the_last_moment_of_an_outage():
    scan = Scan(world(outages=[(2, 5.05, 1)]), 1000, [(2, partial(Scan.kill, for_seconds=3))]).run()
    assert len(scan.found) == 512


def test_only_a_canary_shows_an_outage_in_an_empty_range():
    blind, watched = (Scan(world(20_000, 0, outages=[(5, 15, 1)]), 1000, canary=has).run() for has in (False, True))
    assert (blind.pauses, blind.extra) == ([], 0)
    assert watched.pauses[0].back_to < 5000 and watched.probes > 20_000


def test_no_probe_leaves_until_the_canary_answers():
    scan = Scan(world(outages=[(0, 1e6, 1)]), 1000, canary=True).run()
    assert "no canary has answered" in scan.outage and scan.probes == 0 and scan.world.by_address[CANARY].times


def test_resolvers_that_answer_only_once_do_not_hold_it_up():
    scan = Scan(World(64, [Host(Upstream([1]), answers_once=True)]), 100).run()
    assert len(scan.found) == 1 and scan.probes == 64 and scan.now < 60


def test_a_stretch_that_is_silent_every_time_is_given_up_with_a_caution():
    silent = world()
    silent.ignores = lambda host, now: 1000 <= host.position < 1800
    scan = Scan(silent, 1000).run()
    assert scan.has_caution and all(len(host.times) <= 16 for host in silent.hosts)


@pytest.mark.parametrize("options", [{"loss": 0.1}, {"resolvers": 4096}], ids=["loss", "every target is open"])
def test_no_outage_is_seen_in(options):
    scan = Scan(world(**options), 1000).run()
    assert not scan.pauses and scan.true_recall > 0.98


def test_nor_when_nearly_all_resolvers_opt_out():
    own = world(8192)
    most = AddressSet.of_each([host.address for host in own.hosts if host not in own.hosts[::64]])
    scan = Scan(own, 1000, [(1.5, partial(Scan.opt_out, addresses=most))]).run()
    assert not scan.pauses and not scan.has_caution


def test_it_outlasts_an_upstream_that_shuns_the_server():
    hosts = behind(Upstream([1]), 300) + behind(Upstream([2], shuns=(1, 61)), 300)
    scan = Scan(World(4096, hosts), 1000).run()
    assert len(scan.found) == 600 and not scan.has_caution


def test_resolvers_that_refuse_a_second_question_are_no_shunning_upstream():
    touchy = [Host(Upstream([100 + n])) for n in range(30)]
    for host in touchy:
        host.upstream.outcome = partial(next, itertools.chain([ANSWER], itertools.repeat(FAILURES["refused"])))
    scan = Scan(World(20_000, behind(Upstream([1]), 170) + touchy), 1000).run()
    assert len(scan.found) == 200 and not any(review.is_shunned for review in scan.reviews)


def test_only_the_upstream_that_fails_is_asked_more_slowly():
    hosts = behind(plain := Upstream([1]), 2000) + behind(limited := Upstream([2], limit=50), 2000)
    scan = Scan(World(4000, hosts), 1000, paced=True).run()
    assert len(scan.found) >= 3990 and sorted(plain.times)[1990] < 8 and sorted(limited.times)[1990] > 25


def test_it_says_when_its_own_network_intercepts():
    scan = Scan(world(5000, 5000), 1000, is_scattered=True).run()
    assert "intercepted" in scan.warnings[0] and not Scan(world(5000), 1000, is_scattered=True).run().warnings


@pytest.mark.slow
def test_days_at_the_internets_hit_rate():
    hosts = [host for mark in range(20) for host in behind(Upstream([mark]), 500)]
    days = World(2000 * len(hosts), hosts, outages=[(40_000, 40_300, 1), (90_000, 90_020, 1)])
    blocked = AddressSet([FIRST_ADDRESS], [FIRST_ADDRESS + 2**20])
    events = [(60_000, partial(Scan.kill, for_seconds=600)), (70_000, partial(Scan.opt_out, addresses=blocked))]
    scan = Scan(days, days.size / 172_800, events, tick=2.9).run()
    assert scan.true_recall > 0.999 and scan.recall.low <= scan.true_recall and scan.extra < days.size / 100
