"""The memory of `channels measure` on 150,000 lab domains."""

from pathlib import Path

from bench_channels import DOMAINS, measured
from harness import target


def run(folder: Path) -> None:
    target("MB", measured(folder, 10 * DOMAINS, repeats=1)["MB"], most=500)
