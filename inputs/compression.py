"""Opens a file whatever it is packed in, going by its content and not its name."""

import bz2
import contextlib
import io
import itertools
import lzma
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import zstandard
from isal import igzip_lib

from ..base.errors import InputError
from .kinds import UnreadKind, is_macos_extra, kind_of, kind_of_zip
from .tar import is_tar, tar_files

STDIN = Path("-")
MAX_WINDOW = 1 << 28  # memory that a decompressor may ask for; `xz -9` needs a quarter of it
MAX_LAYERS = 6  # of compression and archives around one file
MAX_HELD_ZIP = 1 << 28  # a zip's directory is at its end, so one that cannot be read in place is held in memory
_CHUNK = 1 << 18
_PACKED_CHUNK = 1 << 20  # larger, since a thread that decompresses waits for the interpreter after each
_START = 1 << 13  # enough to know any kind of file by

_DAMAGE: Any = (OSError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, zstandard.ZstdError, igzip_lib.IsalError)


class CutShortError(InputError):
    """The compressed stream or the archive stops before its end; what came before is sound."""


class UnreadKindError(InputError):
    """A file of a kind that no reader takes."""

    may_hold_queries = False


class Member(NamedTuple):
    """One file's content, which must be read before the next is asked for. Its errors come as it is read."""

    name: str  # within an archive; empty for a file by itself
    chunks: Iterator[bytes]
    compressed: bool = False


class _Zstd:
    """Gives zstandard the interface of the standard library's decompressors."""

    # A block of 4 bytes can expand to 128 KiB, and the library cannot cap its output.
    _FEED = 4096

    def __init__(self) -> None:
        self._inner = zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW).decompressobj()
        self._waiting = memoryview(b"")

    def decompress(self, data: bytes, _max_length: int) -> bytes:
        waiting = memoryview(data) if data else self._waiting
        self._waiting = waiting[self._FEED :]
        return self._inner.decompress(waiting[: self._FEED])

    @property
    def eof(self) -> bool:
        return self._inner.eof

    @property
    def needs_input(self) -> bool:
        return not self._waiting

    @property
    def unused_data(self) -> bytes:
        return self._inner.unused_data + self._waiting


def _decompressor_for(start: bytes) -> Callable[[], Any] | None:
    if start.startswith(b"\x1f\x8b"):
        return lambda: igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
    if start.startswith(b"\xfd7zXZ\0"):
        return lambda: lzma.LZMADecompressor(memlimit=MAX_WINDOW)
    if start.startswith(b"BZh") and start[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        return bz2.BZ2Decompressor
    if start.startswith(b"\x28\xb5\x2f\xfd") or (start[1:4] == b"\x2a\x4d\x18" and start[0] >> 4 == 5):
        return _Zstd
    return None


class Unpacked:
    """A file's content, in chunks. `consumed` is how much of the file itself has been read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.consumed = 0
        self._size = _CHUNK

    def __iter__(self) -> Iterator[bytes]:
        """An archive must hold one file."""
        count = 0
        for count, member in enumerate(self.members(), 1):
            if count == 1 and member.name and self.path != STDIN and self.path.is_file():
                count = sum(1 for _ in Unpacked(self.path).members())  # known before any of it is used
            if count > 1:
                many = f"{count} files" if self.path.is_file() else "several files"
                raise InputError(self.path, f"the archive holds {many}; unpack it and name one")
            yield from member.chunks
        if not count:
            raise InputError(self.path, "the archive holds no file")

    def members(self) -> Iterator[Member]:
        """The file itself, or each file of a tar or zip archive, less those that macOS adds."""
        with _explained(self.path):
            stdin = contextlib.nullcontext(sys.stdin.buffer) if self.path == STDIN else None
            with stdin or open(self.path, "rb") as file:
                chunks = iter(lambda: self._read(file), b"")
                yield from self._opened(Member("", chunks), 0, file if file.seekable() else None)

    def _read(self, file: IO[bytes]) -> bytes:
        data = file.read(self._size)
        self.consumed += len(data)
        return data

    def _opened(self, packed: Member, depth: int, file: IO[bytes] | None = None) -> Iterator[Member]:
        where = self.path / packed.name
        start, chunks = _peeked(_explaining(where, packed.chunks))
        if depth > MAX_LAYERS:
            raise InputError(where, f"it is packed over {MAX_LAYERS} times; unpack it first")
        if is_tar(start):
            with _explained(where):
                for name, content in tar_files(chunks):
                    if not is_macos_extra(name):
                        yield from self._inner(Member(_joined(packed.name, name), content, packed.compressed), depth)
        elif decompressor := _decompressor_for(start):
            self._size = _PACKED_CHUNK
            yield from self._opened(Member(packed.name, _streams(where, chunks, decompressor), True), depth + 1)
        elif start.startswith((b"PK\3\4", b"PK\5\6")):
            yield from self._zipped(packed.name, file or _held(where, chunks), start, depth)
        elif kind := kind_of(start):
            raise _unread(where, kind)
        else:
            yield packed._replace(chunks=chunks)

    def _inner(self, member: Member, depth: int) -> Iterator[Member]:
        """A bad member does not keep the others from being read."""
        try:
            yield from self._opened(member, depth + 1)
        except InputError as error:
            yield member._replace(chunks=_failing(error))

    def _zipped(self, name: str, file: IO[bytes], start: bytes, depth: int) -> Iterator[Member]:
        where = self.path / name
        with _explained(where), _explained_zip(where), zipfile.ZipFile(file) as archive:
            if kind := kind_of_zip(archive.namelist(), start):
                raise _unread(where, kind)
            entries = [entry for entry in archive.infolist() if not (entry.is_dir() or is_macos_extra(entry.filename))]
            if not depth:
                self.consumed = sum(entry.compress_size for entry in entries)
            for entry in entries:
                inner = _joined(name, entry.filename) if len(entries) > 1 else name
                yield from self._inner(Member(inner, _zip_entry(self.path / inner, archive, entry), True), depth)


def _joined(archive: str, name: str) -> str:
    """The member's name as a path that stays inside the archive."""
    parts = [part for part in f"{archive}/{name}".replace("\0", "").split("/") if part not in ("", ".", "..")]
    return "/".join(parts) or "unnamed"


def _unread(where: Path, kind: UnreadKind) -> UnreadKindError:
    error = UnreadKindError(where, str(kind))
    error.may_hold_queries = kind.may_hold_queries
    return error


@contextlib.contextmanager
def _explained(where: Path) -> Iterator[None]:
    try:
        yield
    except EOFError:
        raise CutShortError(where, "the archive is cut short") from None
    except tarfile.TarError as error:
        raise InputError(where, f"the archive cannot be read: {error}") from None
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"the compressed data is damaged ({error})"
        raise InputError(where, cause) from None


@contextlib.contextmanager
def _explained_zip(where: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, LookupError, OverflowError, RuntimeError, ValueError):  # how zipfile reports the rest
        raise InputError(where, "the archive is damaged, encrypted or of an unknown kind") from None


def _explaining(where: Path, chunks: Iterator[bytes]) -> Iterator[bytes]:
    with _explained(where):
        yield from chunks


def _failing(error: InputError) -> Iterator[bytes]:
    yield from ()
    raise error


def _peeked(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The first bytes, and all the chunks again."""
    start = b""
    try:
        while len(start) < _START and (chunk := next(chunks, None)) is not None:
            start += chunk
    except CutShortError as error:
        chunks = _failing(error)
    return start[:_START], itertools.chain([start], chunks)


def _streams(where: Path, chunks: Iterator[bytes], decompressor: Callable[[], Any]) -> Iterator[bytes]:
    data = next(chunks, b"")
    while data:
        stream = decompressor()
        while not stream.eof:
            if chunk := stream.decompress(data, _PACKED_CHUNK):
                yield chunk
            data = next(chunks, b"") if stream.needs_input and not stream.eof else b""
            if stream.needs_input and not (chunk or data or stream.eof):
                raise CutShortError(where, "the compressed data is cut short")
        # Another stream may follow, after zero padding.
        data = stream.unused_data.lstrip(b"\0")
        while not data and (more := next(chunks, b"")):
            data = more.lstrip(b"\0")


def _held(where: Path, chunks: Iterator[bytes]) -> IO[bytes]:
    held = io.BytesIO()
    for chunk in chunks:
        if held.tell() + held.write(chunk) > MAX_HELD_ZIP:
            raise InputError(where, f"a zip of over {MAX_HELD_ZIP >> 20} MiB must be a file of its own; unpack it")
    return held


def _zip_entry(where: Path, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(where, "the archive is not deflated, so its size cannot be capped; unpack it")
    with _explained_zip(where), archive.open(entry) as member:
        yield from iter(lambda: member.read(_CHUNK), b"")
