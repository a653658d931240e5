"""A short, seeded turn of the fuzzer."""

import random

import pytest

from fuzz.run import attempt, damaged
from fuzz.targets import make_targets


@pytest.fixture(scope="module")
def targets(tmp_path_factory):
    return make_targets(tmp_path_factory.mktemp("fuzz") / "input")


@pytest.mark.slow
def test_damage_gives_a_result_or_a_clear_error(targets):
    for name, (parse, seeds) in targets.items():
        draw, read = random.Random(name), 0
        for seed in seeds:
            attempt(parse, seed)
        for _ in range(300):
            read += attempt(parse, damaged(seeds, draw))
        assert read, f"no damaged {name} got past the first check"


@pytest.mark.parametrize(("at", "value"), [(6, b"\xbc"), (28, b"\0"), (10, b"\x0c")])
def test_findings_in_a_zip_directory(targets, at, value):
    parse, (archive, *_) = targets["compression"]
    at += archive.index(b"PK\1\2")
    assert attempt(parse, archive) and not attempt(parse, archive[:at] + value + archive[at + 1 :])


def test_a_port_of_5000_digits(targets):
    assert not attempt(targets["endpoint"][0], b"127.0.0.1:" + b"9" * 5000)


def test_an_advertisement_of_another_type(targets):
    parse, (response, *_) = targets["response"]
    assert attempt(parse, response.replace(b"\0\x10\0\1", b"\0\1\0\1", 1))
