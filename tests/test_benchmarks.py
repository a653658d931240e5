"""Every benchmark runs, at a tiny size. No figure is judged."""

import os
import subprocess
import sys

import pytest

from support.commands import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "name", sorted(path.stem.removeprefix("bench_") for path in ROOT.glob("benchmarks/bench_*.py"))
)
def test_it_runs(name):
    words = [sys.executable, ROOT / "benchmarks/run.py", name]
    done = subprocess.run(words, env=os.environ | {"TINY": "1"}, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0 and "(median of 1)" in done.stdout, done.stdout + done.stderr
