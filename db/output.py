"""Output files. Each is whole or absent, since a table cut short would read as a smaller result.

None replaces a database, a key, or a file that the command reads.
"""

import contextlib
import errno
import os
import re
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO

from ..base.errors import IncompleteError, InputError

SQLITE_HEADER = b"SQLite format 3\0"

_BESIDE_A_DATABASE = re.compile(r"-(wal|shm|journal)$")
_KEY_SUFFIXES = (".key", ".secret", ".pem")
_KEY_SIZES = (16, 32, 64)
_KEY_AS_TEXT = re.compile(rb"\s*([0-9a-fA-F]{32,128}|[A-Za-z0-9+/]{43}=)\s*$|-----BEGIN [A-Z ]*PRIVATE KEY")
_STREAMS = re.compile(r"/dev/(stdout|stderr|fd/\d+)$|/proc/")
_MAY_PASS = (errno.ENOSPC, errno.EDQUOT)

_inputs: ContextVar[tuple[Path, ...]] = ContextVar("inputs", default=())


@contextlib.contextmanager
def protecting(inputs: Iterable[Path]) -> Iterator[None]:
    """Meanwhile, no output replaces one of these files."""
    before = _inputs.set((*_inputs.get(), *inputs))
    try:
        yield
    finally:
        _inputs.reset(before)


def check_output(path: Path) -> None:
    """Refuses a name that an output must not take. A command with much work to do asks before it begins."""
    if what := _what_it_is(Path(os.path.realpath(path))):
        raise InputError(path, f"this is {what}; name another file for the output")


def _what_it_is(path: Path) -> str | None:
    if (owner := Path(_BESIDE_A_DATABASE.sub("", str(path)))) != path and _is_database(owner):
        return f"part of the database {owner.name}"
    if not path.is_file():
        return None
    is_input = any(os.path.exists(other) and path.samefile(other) for other in _inputs.get())
    if _is_database(path):
        return "the database itself" if is_input else "a database"
    if is_input:
        return "one of the command's inputs"
    return "a key, by the look of it" if _is_key(path) else None


def _is_database(path: Path) -> bool:
    # Closing a descriptor of a file drops this process's locks on it, so one that is open here is not read.
    if _is_open_here(path) and Path(f"{path}-shm").exists():
        return True
    return path.is_file() and _start_of(path).startswith(SQLITE_HEADER)


def _is_open_here(path: Path) -> bool:
    return any(os.path.realpath(link) == str(path) for link in Path("/proc/self/fd").glob("*"))


def _is_key(path: Path) -> bool:
    start = _start_of(path)
    is_random = len(start) in _KEY_SIZES and re.search(rb"[^\t\r\n -~]", start) is not None
    return bool(start) and (path.suffix in _KEY_SUFFIXES or is_random or _KEY_AS_TEXT.match(start) is not None)


def _start_of(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(256)


def _is_stream(path: Path) -> bool:
    """Such as a pipe or /dev/stdout, which cannot be replaced."""
    return _STREAMS.match(os.path.abspath(path)) is not None or (path.exists() and not path.is_file())


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """An earlier file keeps its permissions and any symbolic link to it, and its content until the new one is whole."""
    try:
        check_output(path)
        with open(path, "ab") if _is_stream(path) else _replacing(Path(os.path.realpath(path))) as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        if error.errno in _MAY_PASS:
            raise IncompleteError(f"{path}: {error.strerror}") from None
        raise InputError(path, error.strerror or str(error)) from None


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    try:
        earlier = path.stat()
    except FileNotFoundError:
        earlier = None
    if earlier and not (earlier.st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "the file is read-only")
    draft = path.with_name(f".dnsurvey-{secrets.token_hex(8)}")
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if earlier else 0o666)
    try:
        with open(descriptor, "wb") as file:
            if earlier:
                _take_permissions(descriptor, earlier)
            yield file
            file.flush()
            os.fsync(descriptor)  # some file systems report a full disk only now
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _take_permissions(descriptor: int, earlier: os.stat_result) -> None:
    mode = stat.S_IMODE(earlier.st_mode)
    try:
        os.fchown(descriptor, earlier.st_uid if os.geteuid() == 0 else -1, earlier.st_gid)
    except OSError:
        mode &= ~stat.S_IRWXG  # which was meant for another group
    with contextlib.suppress(PermissionError):  # on a file system that has no modes
        os.fchmod(descriptor, mode)
