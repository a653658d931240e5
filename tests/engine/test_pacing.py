"""`Pace` against a token bucket, steady loss and shunning, in simulated time."""

import heapq
import itertools
import random

import pytest

from dnsurvey.scanner.engine.pacing import Pace


def bucket(limit):
    tokens, filled_at = limit, 0

    def admits(now):
        nonlocal tokens, filled_at
        tokens, filled_at = min(limit, tokens + limit * (now - filled_at)), now
        tokens -= (is_admitted := tokens >= 1)
        return is_admitted

    return admits


def asked(count, answers, most=1000):
    """The seconds that so many questions took, and the share that failed. A failure shows after a second."""
    pace, now, outcomes, order, failures = Pace(most=most), 0, [], itertools.count(), 0
    for _ in range(count):
        while outcomes and outcomes[0][0] <= max(now, pace.due):
            now, _, ticket, failed = heapq.heappop(outcomes)
            pace.note(ticket, failed, now)
        now = max(now, pace.due)
        failures += (failed := not answers(now))
        heapq.heappush(outcomes, (now + (1 if failed else 0.02), next(order), pace.take(now), failed))
    return now, failures / count


@pytest.mark.parametrize("limit", [3, 20, 150])
def test_a_limit_is_found_and_mostly_kept(limit):
    seconds, failing = asked(count := 150 * limit + 1000, bucket(limit))
    assert failing < 0.25 and seconds < 1.8 * count / limit


@pytest.mark.parametrize("loss", [0, 0.02, 0.1, 0.3, 0.7])
def test_steady_loss_is_no_limit(loss):
    times = []
    for seed in range(10):
        chance = random.Random(seed)
        times.append(asked(6000, lambda _, chance=chance: chance.random() >= loss, most=200)[0])
    assert sorted(times)[5] < (2 if loss > 0.5 else 1.5) * 6000 / 200


def test_shunning_is_outlasted_with_few_questions():
    seconds, failing = asked(3000, lambda now: not 5 < now < 65, most=100)
    assert failing < 0.08 and seconds < 180


def test_what_never_answers_or_never_comes_back_is_not_waited_for_without_end():
    assert asked(3000, lambda _: False, most=100)[0] < 31
    assert asked(3000, lambda now: now < 5, most=100)[0] < 200
