"""Reads rules.toml."""

import tomllib
from pathlib import Path
from typing import NamedTuple


class Rule(NamedTuple):
    file: str
    tests: str
    name: str
    right: str
    wrong: str


RULES = [
    Rule(file, listed["tests"], *rule)
    for file, listed in tomllib.loads(Path(__file__).with_suffix(".toml").read_text()).items()
    for rule in listed["rules"]
]
