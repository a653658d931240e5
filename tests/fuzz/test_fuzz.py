"""A short, seeded turn of the fuzzer."""

import random

import pytest

from fuzz.run import attempt, damaged
from fuzz.targets import make_targets


@pytest.fixture(scope="module")
def targets(tmp_path_factory):
    return make_targets(tmp_path_factory.mktemp("fuzz") / "input")


def test_damage_gives_a_result_or_a_clear_error(targets):
    for name, (parse, seeds) in targets.items():
        draw, read = random.Random(name), 0
        for seed in seeds:
            attempt(parse, seed)
        for _ in range(300):
            read += attempt(parse, damaged(seeds, draw))
        assert read, f"no damaged {name} got past the first check"
