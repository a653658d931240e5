"""What an operator sets alike on the guard and on `cguard`."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import InputError


@dataclass(frozen=True)
class DparOptions:
    """The `--dpar-*` options."""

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
