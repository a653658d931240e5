"""Reads one capture file into a sink, and says what it held."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import xxhash

from ...base.ahead import made_ahead
from ...base.errors import InputError
from ..compression import STDIN, CutShortError, Member, Unpacked
from ..kinds import is_macos_extra
from .formats import Frames, NotACapture
from .sinks import Sink

_HEAD = 1024
_AHEAD = 4  # chunks


class NotACaptureError(InputError):
    """The content starts like none of pcap, pcapng and dnstap."""


@dataclass(frozen=True)
class Capture:
    """What one capture held. Digests are of the unpacked content, so a copy is known under any name or compression."""

    digest: str
    head: str  # of the first bytes alone: a file that has grown keeps it
    length: int
    packets: dict[str, int]  # by outcome
    losses: dict[str, int]
    cut_short: bool
    first_time: float | None = None  # of the earliest packet, in seconds since 1970
    last_time: float | None = None
    any_port: bool = False  # a server's own log, which is counted whatever the port


def read_capture(
    path: Path,
    sink: Sink,
    port: int = 53,
    known_starts: Mapping[int, str] | None = None,
    forget: Callable[[], object] = lambda: None,
    member: Member | None = None,
) -> Capture:
    """Feeds a capture's DNS messages to the sink, and returns what it held.

    If the first N bytes have the digest `known_starts[N]`, they are left out and `forget` is called.
    With `member`, the content is that, and `path` only names it.
    """
    known_starts = known_starts or {}
    frames = Frames(sink, port)
    chunks = member.chunks if member else iter(Unpacked(path))
    if member and member.compressed and path.parts[:1] != STDIN.parts and _has_two_cores():
        chunks = made_ahead(chunks, _AHEAD)
    digest, head, length, cut_short = xxhash.xxh3_128(), b"", 0, False
    try:
        for chunk in _split_at(chunks, known_starts):
            frames.feed(chunk)
            digest.update(chunk)
            length += len(chunk)
            head += chunk[: _HEAD - len(head)]
            if length in known_starts and known_starts[length] == digest.hexdigest():
                frames.take()
                forget()
    except CutShortError:
        cut_short = True
    except ValueError as error:
        raise (NotACaptureError if isinstance(error, NotACapture) else InputError)(path, str(error)) from None
    finally:
        if isinstance(chunks, Generator):
            chunks.close()
    if cut_short and not frames.recognised:
        raise InputError(path, "it is cut short before its first packet")
    if not frames.recognised:
        raise NotACaptureError(path, "this is too short to be a capture" if length else "the file is empty")
    frames.finish()
    span = frames.span
    outcomes, losses = frames.take()
    if set(outcomes) == {"unknown_link_type"}:
        raise InputError(path, "its link type is not one that is read; capture on an Ethernet or IP interface")
    head_digest, cut_short = xxhash.xxh3_128_hexdigest(head), cut_short or bool(frames.unread)
    return Capture(digest.hexdigest(), head_digest, length, outcomes, losses, cut_short, *span, not frames.has_packets)


def _has_two_cores() -> bool:
    return (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1) > 1


def digest_of_start(path: Path, length: int) -> str:
    """The digest of the first `length` bytes of the unpacked content. The path may lead into an archive."""
    archive = next((parent for parent in path.parents if os.path.isfile(parent)), path)
    for member in Unpacked(archive).members():
        if archive / member.name == path:
            return _digest(member.chunks, length)
    raise InputError(path, "it is no longer there")


def _digest(chunks: Iterable[bytes], length: int) -> str:
    digest, seen = xxhash.xxh3_128(), 0
    for chunk in _split_at(chunks, [length]):
        digest.update(chunk)
        if (seen := seen + len(chunk)) >= length:
            break
    return digest.hexdigest()


def _split_at(chunks: Iterable[bytes], offsets: Iterable[int]) -> Iterator[bytes]:
    waiting, start = sorted(offsets, reverse=True), 0
    for chunk in chunks:
        while waiting and waiting[-1] < start + len(chunk):
            size = waiting.pop() - start
            yield chunk[:size]
            chunk, start = chunk[size:], start + size
        yield chunk
        start += len(chunk)


def files_under(path: Path, on_error: Callable[[InputError], None]) -> Iterator[Path]:
    """A file itself, or a tree's files in name order, less macOS's own. Links to folders are followed once."""
    if path == STDIN or not path.is_dir():
        yield path
        return
    seen = set()

    def unreadable(error: OSError) -> None:
        on_error(InputError(error.filename, error.strerror or "cannot be read"))

    for folder, subfolders, names in os.walk(path, onerror=unreadable, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders[:] = sorted(name for name in subfolders if not is_macos_extra(name))
        files = (Path(folder, name) for name in sorted(names) if not is_macos_extra(name))
        # A broken link is kept, to be reported; a pipe would block for ever.
        yield from (file for file in files if file.is_file() or not file.exists())
