"""The key file for pseudonyms."""

import hashlib
import logging
import re
from pathlib import Path

from ..base.errors import InputError
from ..protocol.cryptopan import KEY_BYTES

log = logging.getLogger(__name__)

_HOW = "make one with: head -c 32 /dev/urandom > FILE"
_LEAST_BYTES, _MOST_BYTES = 16, 4096


def read_pseudonym_key(path: Path) -> bytes:
    """32 bytes, as other Crypto-PAn tools take them, or those in hexadecimal. Any other secret is hashed."""
    try:
        with open(path, "rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(path, f"{error.strerror}; {_HOW}") from None
    text = content.removeprefix(b"\xef\xbb\xbf").strip()
    if len(content) == KEY_BYTES:
        return content
    if len(text) == KEY_BYTES:
        return text
    if re.fullmatch(rb"[0-9a-fA-F]{64}", text):
        return bytes.fromhex(text.decode())
    if not _LEAST_BYTES <= len(text) <= _MOST_BYTES:
        raise InputError(path, f"a key has {_LEAST_BYTES} to {_MOST_BYTES:,} bytes; {_HOW}")
    log.info("%s does not hold 32 bytes, so its SHA-256 is the key", path)
    return hashlib.sha256(text).digest()
