"""Walks a tar archive as it streams by.

The standard library's own walk ends without a word at a damaged header, and reads long names of any size.
"""

import re
import tarfile
from collections.abc import Iterator

BLOCK = tarfile.BLOCKSIZE
MAX_HEADER = 1 << 20  # a long name, or a member's extended attributes

_PAX_FIELD = re.compile(rb"(?:^|\n)\d+ (path|size|GNU\.sparse)[\w.]*=([^\n]*)")
_EXTENDED = (tarfile.XHDTYPE, tarfile.SOLARIS_XHDTYPE)
_WITHOUT_DATA = (tarfile.LNKTYPE, tarfile.SYMTYPE, tarfile.DIRTYPE)


class _Stream:
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._chunk, self._at = chunks, b"", 0
        self.position = 0

    def ended(self) -> bool:
        while self._at == len(self._chunk):
            if (chunk := next(self._chunks, None)) is None:
                return True
            self._chunk, self._at = chunk, 0
        return False

    def until(self, end: int) -> Iterator[bytes]:
        while self.position < end:
            if self.ended():
                raise EOFError
            piece = self._chunk[self._at : self._at + end - self.position]
            self._at += len(piece)
            self.position += len(piece)
            yield piece

    def read(self, size: int) -> bytes:
        return b"".join(self.until(self.position + size))


def _header(block: bytes) -> tarfile.TarInfo | None:
    try:
        return tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
    except (tarfile.HeaderError, ValueError):
        return None


def is_tar(start: bytes) -> bool:
    return b"\0" in start[:BLOCK] and _header(start[:BLOCK]) is not None


def tar_files(chunks: Iterator[bytes]) -> Iterator[tuple[str, Iterator[bytes]]]:
    """Each regular file's name and content. Raises EOFError where the archive is cut, and TarError at damage."""
    stream, fields, closed = _Stream(chunks), dict[bytes, bytes](), False
    while not (closed and stream.ended()):
        block = stream.read(BLOCK)
        if closed := not block.strip(b"\0"):  # another archive may follow
            continue
        header = _header(block)
        if header is None or header.size < 0 or not re.fullmatch(rb"\d{1,19}", fields.get(b"size", b"0")):
            raise tarfile.TarError(f"no tar header at byte {stream.position - BLOCK:,}")
        if header.type == tarfile.GNUTYPE_SPARSE or b"GNU.sparse" in fields:
            raise tarfile.TarError("sparse files in a tar archive are not read; unpack it")
        size = 0 if header.type in _WITHOUT_DATA else int(fields.get(b"size", header.size))
        end = stream.position + size
        if header.type in (tarfile.GNUTYPE_LONGNAME, *_EXTENDED):
            if size > MAX_HEADER:
                raise tarfile.TarError(f"a tar header of {size:,} bytes")
            text = stream.read(size)
            fields.update(_PAX_FIELD.findall(text) if header.type in _EXTENDED else {b"path": text.rstrip(b"\0")})
        elif header.type != tarfile.GNUTYPE_LONGLINK:
            if header.isreg():
                yield fields.get(b"path", b"").decode(errors="surrogateescape") or header.name, stream.until(end)
            fields = {}
        for _ in stream.until(end + -size % BLOCK):
            pass
