"""Random faults, kills, resumes and opt-outs. `make soak` runs more seeds, for longer."""

import contextlib
import os
import random
import time
from functools import partial

import pytest

from dnsurvey.lab.machine.programs import wait_until
from support.commands import exported, run_json, saved
from support.outages import PATIENCE, Range, side_by_side

pytestmark = [pytest.mark.slow, pytest.mark.soak]

SEEDS = [int(seed) for seed in os.environ.get("SOAK_SEEDS", "1").split()]
EVENTS = int(os.environ.get("SOAK_EVENTS", "3"))
FAULTS = (Range.server_killed, Range.firewall_refusing, Range.uplink_down)
STEP = 1200  # the most probes between two events


def soak(seed, new_range):
    chance, blocked_at, server_kills = random.Random(seed), {}, []
    with new_range(bits=32 - (EVENTS * STEP).bit_length(), apart=seed % 2) as lab, contextlib.ExitStack() as run:
        opt_out = saved(lab.folder, "127.9.9.9\n")

        def kill_and_resume():
            run.close()
            opt_out.write_text("127.9.9.9\n")
            run.enter_context(lab.scanning("--resume", "--seed", seed, "--cooldown", 1, "--blocklist", opt_out))

        def opt_a_subnet_out():
            subnet, reloads = f"127.{lab.number}.{chance.randrange(16)}.", lab.log().count("reloaded")
            opt_out.write_text(f"{subnet}0/24\n")
            assert wait_until(lambda: lab.log().count("reloaded") > reloads or not lab.scan.is_alive(), PATIENCE)
            blocked_at.setdefault(subnet, time.time())

        kill_and_resume()
        for _ in range(EVENTS):
            goal = len(lab.sink.targets) + chance.randrange(200, STEP)
            assert wait_until(lambda goal=goal: len(lab.sink.targets) > goal or not lab.scan.is_alive(), PATIENCE)
            if chance.random() < 0.4 and len(blocked_at) < 8:
                opt_a_subnet_out()
            with (fault := chance.choice(FAULTS))(lab):
                server_kills += [time.time()] * (fault is Range.server_killed)
                time.sleep(chance.uniform(0.5, 4))
                if chance.random() < 0.4:
                    kill_and_resume()
                    time.sleep(chance.uniform(0, 1))
            if chance.random() < 0.3:
                kill_and_resume()
        assert lab.summary()["finished"]
        found = lab.found()

    # A server that is back before the scan pauses has lost its last chains. Their resolvers count, with a caution.
    chainless = [row for row in exported("resolvers", lab.whole_db) if not row["kind"]]
    assert all(any(abs(kill - row["time"]) < 3 for kill in server_kills) for row in chainless)
    cautions = run_json("pools", "--db", lab.whole_db)["cautions"]
    assert bool(chainless) == any("no whole chain" in caution["text"] for caution in cautions)
    found |= {row["address"] for row in chainless}

    def deadline(target):
        return blocked_at.get(target[: target.rindex(".") + 1])

    assert {target for target in lab.resolvers if not deadline(target)} <= found <= lab.resolvers
    assert all(
        moment < (deadline(to) or moment + 1) for to, moment in zip(lab.sink.targets, lab.sink.times, strict=True)
    )


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    with side_by_side(tmp_path_factory.mktemp("soak"), {seed: partial(soak, seed) for seed in SEEDS}) as wait_for:
        yield wait_for


@pytest.mark.timeout(600 + 30 * EVENTS)
@pytest.mark.parametrize("seed", SEEDS)
def test_exactly_the_ground_truth_is_found(seed, outcome):
    outcome(seed)
