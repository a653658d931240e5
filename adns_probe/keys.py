"""The key file that the probe servers of one zone share."""

import contextlib
import hashlib
import logging
import os
import secrets
from pathlib import Path

from ..base.errors import InputError
from ..db.output import SQLITE_HEADER

log = logging.getLogger(__name__)

_LEAST_BYTES, _MOST_BYTES = 16, 1024


def shared_key(path: Path) -> bytes:
    """Makes the file if it is absent. White space around a key in text does not count, so it can be pasted."""
    try:
        if not path.exists():
            _make(Path(os.path.realpath(path)))
        with open(path, "rb") as file:
            content, mode = file.read(_MOST_BYTES + 1), os.fstat(file.fileno()).st_mode
    except OSError as error:
        raise InputError(path, error.strerror or str(error)) from None
    secret = content.strip() if content.isascii() else content
    if content.startswith(SQLITE_HEADER) or not _LEAST_BYTES <= len(secret) <= _MOST_BYTES:
        raise InputError(path, f"a key has {_LEAST_BYTES} to {_MOST_BYTES:,} bytes; name a new file to have one made")
    if mode & 0o004:
        log.warning("%s can be read by every user; `chmod 600` it", path)
    return hashlib.sha256(secret).digest()[:16]


def _make(path: Path) -> None:
    """It appears whole and only once, even if two servers start together."""
    draft = path.with_name(f".dnsurvey-{secrets.token_hex(8)}")
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            print(secrets.token_hex(32), file=file, flush=True)
            os.fsync(file.fileno())
        with contextlib.suppress(FileExistsError):
            os.link(draft, path)
            log.info("made the key %s; copy it to the zone's other probe servers", path)
    finally:
        draft.unlink(missing_ok=True)
