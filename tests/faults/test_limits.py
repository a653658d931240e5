"""Real programs that push back. `make soak` runs every case of support/limits.py, and not only one of each kind."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.commands import ROOT
from support.limits import CASES, USUAL

pytestmark = pytest.mark.slow

CHOSEN = CASES if os.environ.get("ALL_LIMITS") else USUAL


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    def one(case, folder):
        words = [sys.executable, "-m", "support.limits", case, folder]
        done = subprocess.run(words, cwd=ROOT / "tests", capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    with ThreadPoolExecutor(len(USUAL)) as pool:  # each mostly waits
        running = {case: pool.submit(one, case, tmp_path_factory.mktemp("limits")) for case in CHOSEN}
        yield lambda case: running[case].result()


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("case", CHOSEN)
def test_under(case, outcome):
    found = outcome(case)
    print(found)
    if "verdicts" in found:
        truth = {"validates": False, "tcp_fallback": True, "reaches_ipv6": False, "minimises": True}
        for trait, (true, false, _) in found["verdicts"].items():
            right, wrong = (true, false) if truth[trait] else (false, true)
            assert wrong == 0 and right >= 0.9 * found["truth"]
        return
    share, kinds = found["open_resolvers"] / found["truth"], {caution["kind"] for caution in found["cautions"]}
    if case.endswith("measured"):
        assert share < 0.9 and found["recall"]["low"] - 0.05 <= share <= found["recall"]["high"] + 0.05
        assert {"missed_resolvers", "biased_by_upstream"} <= kinds
    elif case == "short-outage":
        assert found["recall"]["low"] <= share <= found["recall"]["high"]
    else:
        assert share >= 0.98 and "missed_resolvers" not in kinds
        assert found["pooled_share"] == pytest.approx(0.25 if found["has_pool"] else 0, abs=0.07)
    assert found.get("plain_seconds", 0) < 12  # the limited upstream holds up no other
