"""Tells one version of the code from another, so that what it stored is derived again once it has changed."""

import functools
import importlib
from importlib.machinery import all_suffixes
from pathlib import Path

import xxhash

_ROOT = __name__.partition(".")[0]


@functools.cache
def code_digest(*packages: str) -> str:
    """Of every module in these packages of ours, the compiled ones too."""
    digest = xxhash.xxh3_128()
    for package in packages:
        for path in sorted(Path(importlib.import_module(f"{_ROOT}.{package}").__path__[0]).iterdir()):
            if path.name.endswith(tuple(all_suffixes())):
                digest.update(path.read_bytes())
    return digest.hexdigest()
