"""Opens a file whatever it is packed in, going by its content and not its name."""

import bz2
import contextlib
import io
import lzma
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import zstandard
from isal import igzip_lib

from ..base.errors import InputError

STDIN = Path("-")
MAX_WINDOW = 1 << 28  # memory that a decompressor may ask for; `xz -9` needs a quarter of it
_CHUNK = 1 << 18

_DAMAGE: Any = (OSError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, zstandard.ZstdError, igzip_lib.IsalError)


class CutShortError(InputError):
    """The compressed stream stops before its end; what came before is sound."""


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

    def __iter__(self) -> Iterator[bytes]:
        try:
            stdin = contextlib.nullcontext(sys.stdin.buffer) if self.path == STDIN else None
            with stdin or open(self.path, "rb") as file:
                start = self._read(file)
                if start.startswith(b"PK\3\4"):
                    try:
                        yield from self._zipped(file, start)
                    except (EOFError, LookupError, RuntimeError, ValueError):  # how zipfile reports the rest
                        raise InputError(self.path, "the archive is damaged, encrypted or of an unknown kind") from None
                elif decompressor := _decompressor_for(start):
                    yield from self._streams(file, start, decompressor)
                else:
                    yield start
                    yield from iter(lambda: self._read(file), b"")
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or f"the compressed data is damaged ({error})"
            raise InputError(self.path, cause) from None

    def _read(self, file: IO[bytes]) -> bytes:
        data = file.read(_CHUNK)
        self.consumed += len(data)
        return data

    def _streams(self, file: IO[bytes], data: bytes, decompressor: Callable[[], Any]) -> Iterator[bytes]:
        while data:
            stream = decompressor()
            while not stream.eof:
                chunk = stream.decompress(data, _CHUNK)
                data = self._read(file) if stream.needs_input and not stream.eof else b""
                if chunk:
                    yield chunk
                elif stream.needs_input and not (data or stream.eof):
                    raise CutShortError(self.path, "the compressed data is cut short")
            # Another stream may follow, after zero padding.
            data = stream.unused_data.lstrip(b"\0")
            while not data and (more := self._read(file)):
                data = more.lstrip(b"\0")

    def _zipped(self, file: IO[bytes], start: bytes) -> Iterator[bytes]:
        with zipfile.ZipFile(file if file.seekable() else io.BytesIO(start + file.read())) as archive:
            members = [m for m in archive.infolist() if not (m.is_dir() or m.filename.startswith("__MACOSX"))]
            if len(members) != 1:
                raise InputError(self.path, f"the archive holds {len(members)} files; unpack it and name one")
            self.consumed = members[0].compress_size
            if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(self.path, "the archive is not deflated, so its size cannot be capped; unpack it")
            with archive.open(members[0]) as member:
                yield from iter(lambda: member.read(_CHUNK), b"")
