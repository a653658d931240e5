"""What only real sockets show of a scan's watch over its path. The rest is in tests/engine/."""

import contextlib
import time
from collections import Counter

import pytest

from dnsurvey.lab.machine.programs import wait_until
from support.commands import counters, run_json
from support.outages import PATIENCE, side_by_side
from support.sink import busiest_second

pytestmark = pytest.mark.slow

QUICK = ("--cooldown", 0.5)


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


def checks_obey_a_low_rate_and_leave_room_for_probes(new_range):
    with new_range(bits=30, every=0) as lab:
        lab.resolvers = {"127.9.0.1"}
        with lab.scanning(*QUICK, "--rate", 0.9, "--canary", f"127.9.0.1:{lab.port}"):
            assert lab.summary()["counters"]["sent"] == 4
    assert busiest_second(lab.sink.times) == 1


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
        a_canary_shows_an_outage_in_an_empty_range,
        checks_obey_a_low_rate_and_leave_room_for_probes,
        later_chains_are_too_long_for_the_resolvers,
        a_canary_truncates_everything,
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
