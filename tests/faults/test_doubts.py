"""When a scan must doubt its path, and when it must not."""

import contextlib
import random
import time
from collections import Counter

import pytest

from dnsurvey.lab.machine.programs import wait_until
from support.commands import counters, run_json, saved, sql
from support.outages import PATIENCE, side_by_side
from support.sink import busiest_second

HEALTH = "dnsurvey.scanner.survey.health"
QUICK = ("--cooldown", 0.5)


def the_path_is_broken_from_the_start(new_range):
    with new_range() as lab:
        lab.ignores = lambda _: len(lab.sink.targets) < 1000
        with lab.scanning(*QUICK):
            assert lab.summary()["pauses"]
        assert lab.found() == lab.resolvers


def a_long_outage_ends_the_run_and_resuming_finishes_it(new_range):
    with new_range() as lab:
        with lab.uplink_down(after=1300):
            with lab.scanning(*QUICK, "--max-outage", 1):
                assert not lab.summary(status=1)["finished"] and "--resume" in lab.log()
            with lab.scanning(*QUICK, "--max-outage", 1, "--resume"):
                assert not lab.summary(status=1)["finished"]
        with lab.scanning(*QUICK, "--resume"):
            assert lab.summary()["finished"]
        assert lab.found() == lab.resolvers


def a_resume_begins_in_the_last_moment_of_an_outage(new_range):
    with new_range(bits=21) as lab:
        with lab.scanning(*QUICK) as scan:
            lab.after(800)
            scan.terminate()
            lab.summary(status=130)
        over_at = len(lab.sink.targets) + 50  # too few for their silence to show
        lab.ignores = lambda _: len(lab.sink.targets) < over_at
        with lab.scanning(*QUICK, "--resume"):
            lab.summary()
        assert lab.found() == lab.resolvers


def a_silence_moves_the_checkpoint_back_before_any_pause(new_range):
    # Slow answers hold the checkpoint back too, so the scan must outlast any wait for it.
    with new_range(bits=16) as lab, lab.scanning("--rate", 500, settings={f"{HEALTH}.PATIENCE": 600}):
        lab.after(1)
        assert wait_until(lambda: sql(lab.db, "SELECT position FROM scans")[0][0] > 1000, PATIENCE)
        with lab.uplink_down():
            assert wait_until(lambda: sql(lab.db, "SELECT position FROM scans")[0][0] < 1000, PATIENCE)
            assert "paused" not in lab.log()


def a_canary_shows_an_outage_in_an_empty_range(new_range):
    with new_range(bits=22, every=0) as lab, contextlib.ExitStack() as scan:
        lab.resolvers = {canary := "127.9.0.1"}
        with lab.server_killed(after=300):
            scan.enter_context(lab.scanning(*QUICK, "--canary", f"{canary}:{lab.port}"))
            assert wait_until(lambda: "a check went unanswered" in lab.log(), PATIENCE)
        summary = lab.summary()
    asked = Counter(lab.sink.targets)
    assert lab.sink.targets[0] == canary and summary["replies"]["answer"] == 0
    assert len(asked) == 1025 and min(asked.values()) == 2


def no_probe_leaves_until_the_canary_answers(new_range):
    with new_range(every=0) as lab, lab.scanning("--canary", f"127.9.0.1:{lab.port}", "--max-outage", 0.5):
        assert "no canary has answered" in lab.summary(status=1)["outage"]
    assert set(lab.sink.targets) == {"127.9.0.1"}


def checks_obey_a_low_rate_and_leave_room_for_probes(new_range):
    with new_range(bits=30, every=0) as lab:
        lab.resolvers = {"127.9.0.1"}
        with lab.scanning(*QUICK, "--rate", 0.9, "--canary", f"127.9.0.1:{lab.port}"):
            assert lab.summary()["counters"]["sent"] == 4
    assert busiest_second(lab.sink.times) == 1


def the_only_resolver_answers_once(new_range):
    with new_range(bits=26, every=64) as lab:
        lab.ignores = lambda target: lab.sink.targets.count(target) > 1
        with lab.scanning(*QUICK, "--seed", 1):
            summary = lab.summary()
    assert summary["replies"]["answer"] == 1 and summary["counters"]["sent"] == 64
    assert summary["counters"]["unconfirmed_targets"] > 0 and "could not be confirmed" in lab.log()


def silent_in_turn(lab, starts, stop=1800):
    """The nth time that a target is asked, it is silent if its place in the order is from `starts[n]` to `stop`."""
    places, asked = {}, Counter()

    def ignores(target):
        place, turn = places.setdefault(target, len(lab.sink.targets)), asked[target]
        asked[target] += 1
        return turn < len(starts) and starts[turn] <= place < stop

    lab.ignores = ignores


def three_short_outages_strike_one_stretch(new_range):
    with new_range(bits=21) as lab:
        silent_in_turn(lab, [1000, 600, 800])
        with lab.scanning(*QUICK):
            assert "unconfirmed_targets" not in lab.summary()["counters"]
        assert lab.found() == lab.resolvers


def a_stretch_is_silent_every_time(new_range):
    with new_range(bits=21) as lab:
        silent_in_turn(lab, [1000] * 5)
        with lab.scanning(*QUICK):
            assert lab.summary()["counters"]["unconfirmed_targets"] >= 800


def a_silence_keeps_moving(new_range):
    with new_range(bits=21) as lab:
        silent_in_turn(lab, range(500, 1200, 100))
        with lab.scanning(*QUICK, settings={f"{HEALTH}.MOST_REPEATS": 3}):
            assert lab.summary()["counters"]["unconfirmed_targets"] >= 600


def later_chains_are_too_long_for_the_resolvers(new_range):
    with new_range(bits=24) as lab:
        lab.truncates = lambda target: lab.sink.targets.count(target) > 1
        with lab.scanning(*QUICK):
            summary = lab.summary()
    assert not summary["pauses"] and summary["counters"]["sent"] == 256
    assert summary["counters"]["checks_answered"] and "unconfirmed_targets" not in summary["counters"]


def a_canary_truncates_everything(new_range):
    with new_range(every=0) as lab:
        lab.resolvers, lab.truncates = {"127.9.0.1"}, lambda _: True
        with lab.scanning("--canary", f"127.9.0.1:{lab.port}", "--max-outage", 0.5):
            assert "no canary has answered" in lab.summary(status=1)["outage"]


def a_tenth_of_the_packets_are_lost(new_range):
    with new_range(bits=19) as lab:
        chance = random.Random(1)
        lab.ignores = lambda _: chance.random() < 0.1
        with lab.scanning(*QUICK):
            summary = lab.summary()
    assert len(summary["pauses"]) <= 2 and summary["replies"]["answer"] > 0.85 * 1024


def every_target_is_a_resolver(new_range):
    with new_range(bits=22, every=1) as lab, lab.scanning(*QUICK):
        summary = lab.summary()
    assert summary["replies"]["answer"] == len(lab.resolvers) and not summary["pauses"]


def nearly_all_resolvers_opt_out(new_range):
    with new_range(bits=19) as lab:
        every = sorted(lab.resolvers)
        with lab.scanning(*QUICK, "--blocklist", opt_out := saved(lab.folder, "127.9.9.9")):
            lab.after(1500)
            opt_out.write_text("\n".join(every[8:]))
            summary = lab.summary()
    assert not summary["pauses"] and summary["counters"]["skipped"] > 500


def some_resolvers_shun_the_server_after_an_outage(new_range):
    with new_range(bits=21) as lab, contextlib.ExitStack() as scan:
        with lab.server_killed(after=1000):
            scan.enter_context(lab.scanning(*QUICK, settings={f"{HEALTH}.SILENT_WAIT": 0}))
            lab.after(1000)
            lab.until_paused()
            shunning, until = set(sorted(lab.resolvers)[::2]), float("inf")
            lab.fails = lambda target: target in shunning and time.monotonic() < until
        until = time.monotonic() + 6
        lab.summary()
        assert lab.found() == lab.resolvers


def those_that_shun_it_are_not_among_the_resolvers_checked(new_range):
    with new_range(bits=21) as lab, contextlib.ExitStack() as scan:
        with lab.server_killed(after=1500):
            scan.enter_context(lab.scanning(*QUICK))
            lab.after(1500)
            shunning = lab.resolvers - set(lab.sink.targets[500:1500])
            lab.until_paused()
            lab.fails = lambda target: target in shunning
        assert wait_until(lambda: "shun" in lab.log(), PATIENCE)
        shunning.clear()
        lab.summary()
        assert lab.found() == lab.resolvers


def the_state_shows_in_status(new_range):
    def status():
        return run_json("status", "--db", lab.db)

    with new_range(bits=19) as lab:
        with lab.scanning("--rate", 200):
            assert wait_until(lambda: lab.sink.targets and counters(lab.db, "scan")[0].get("answers", 0) > 30, PATIENCE)
            (scan,), (server,) = status()["scans"], status()["servers"]
            assert (scan["state"], server["state"], scan["targets"]) == ("running", "running", 8192)
            assert 0.05 < scan["hit_rate"] < 0.25 and scan["done"] > 0 and scan["expected_end"] > time.time() + 5
            with lab.server_killed():
                assert wait_until(lambda: status()["scans"][0]["state"] == "paused", PATIENCE)
                assert status()["servers"][0]["state"] == "interrupted"
        assert status()["scans"][0]["state"] == "interrupted"
        with lab.scanning(*QUICK, "--resume", "--rate", 3000):
            lab.summary()
        assert [(scan["state"], scan["done"]) for scan in status()["scans"]] == [("finished", 8192)]


CASES = {
    case.__name__: case
    for case in (
        the_path_is_broken_from_the_start,
        a_long_outage_ends_the_run_and_resuming_finishes_it,
        a_resume_begins_in_the_last_moment_of_an_outage,
        a_silence_moves_the_checkpoint_back_before_any_pause,
        a_canary_shows_an_outage_in_an_empty_range,
        no_probe_leaves_until_the_canary_answers,
        checks_obey_a_low_rate_and_leave_room_for_probes,
        the_only_resolver_answers_once,
        three_short_outages_strike_one_stretch,
        a_stretch_is_silent_every_time,
        a_silence_keeps_moving,
        later_chains_are_too_long_for_the_resolvers,
        a_canary_truncates_everything,
        a_tenth_of_the_packets_are_lost,
        every_target_is_a_resolver,
        nearly_all_resolvers_opt_out,
        some_resolvers_shun_the_server_after_an_outage,
        those_that_shun_it_are_not_among_the_resolvers_checked,
        the_state_shows_in_status,
    )
}


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    with side_by_side(tmp_path_factory.mktemp("doubts"), CASES) as wait_for:
        yield wait_for


@pytest.mark.parametrize("case", CASES)
def test_when(case, outcome):
    outcome(case)
