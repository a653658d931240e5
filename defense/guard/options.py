"""What an operator can set on the guard."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...base.errors import InputError
from ...protocol.rule import GUARD_CHAIN


@dataclass(frozen=True)
class GuardOptions:
    """The zones to guard, and how to challenge; see docs/guard.md."""

    zones: Sequence[str]
    challenges: bool = True
    staged: bool = False
    pools: str = "none"
    prefix4: int = 24
    prefix6: int = 48
    pool_seconds: float = 86_400
    probabilistic: str = "off"
    threshold: float = 1
    count_both: bool = False
    max_chain: int = GUARD_CHAIN
    time_limit: float | None = None
    remember: float = 0
    max_replays: int | None = None
    never_alias: Sequence[str] = ()
    capacity: int = 100_000  # of each table that a flood could fill


@dataclass(frozen=True)
class DparOptions:
    """The guard's `--dpar-*` options."""

    after: int = 5
    min_ttl: int = 300
    bootstrap: float = 0.1
    log_only: bool = False
    capacity: int = 100_000
    bootstrap_limit: float = 1000


def read_secret(path: Path) -> bytes:
    """The file's 16-byte key. 32 hex digits are the key itself, as in BIND and Knot; anything else is hashed."""
    with open(path, "rb") as file:
        content = file.read(4096).removeprefix(b"\xef\xbb\xbf").strip()
    if re.fullmatch(rb"[0-9a-fA-F]{32}", content):
        return bytes.fromhex(content.decode())
    if len(content) < 16:
        raise InputError(path, "a secret needs 16 bytes or more; make one with `openssl rand -hex 16`")
    return hashlib.blake2b(content, digest_size=16).digest()
