import pytest

from support.commands import run_json

pytestmark = [pytest.mark.slow, pytest.mark.soak]


def test_only_cguard_holds():
    found = run_json("simulate", "poisoning", cwd=".")["poisoned_at"]
    poisoned = {defence: sum(at is not None for at in runs) for defence, runs in found.items()}
    assert poisoned["off"] > 3 and poisoned["per-query"] > 3 and found["cguard"] == [None] * 6
