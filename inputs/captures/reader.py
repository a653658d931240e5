"""Reads one capture file into a sink, and says what it held."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import xxhash

from ...base.errors import InputError
from ..compression import STDIN, CutShortError, Unpacked
from .formats import Frames, NotACapture
from .packets import Packets
from .sinks import Sink

_HEAD = 1024


class NotACaptureError(InputError):
    """The content starts like neither pcap nor pcapng."""


@dataclass(frozen=True)
class Capture:
    """What one capture held. Digests are of the unpacked content, so a copy is known under any name or compression."""

    digest: str
    head: str  # of the first bytes alone: a file that has grown keeps it
    length: int
    packets: dict[str, int]  # by outcome
    losses: dict[str, int]
    cut_short: bool


def read_capture(
    path: Path,
    sink: Sink,
    port: int = 53,
    known_starts: Mapping[int, str] | None = None,
    forget: Callable[[], object] = lambda: None,
) -> Capture:
    """Feeds a capture's DNS messages to the sink, and returns what it held.

    If the first N bytes have the digest `known_starts[N]`, they are left out and `forget` is called.
    """
    known_starts = known_starts or {}
    packets = Packets(sink, port)
    frames = Frames(packets)
    digest, head, length, cut_short = xxhash.xxh3_128(), b"", 0, False
    try:
        for chunk in _split_at(Unpacked(path), known_starts):
            frames.feed(chunk)
            digest.update(chunk)
            length += len(chunk)
            head += chunk[: _HEAD - len(head)]
            if length in known_starts and known_starts[length] == digest.hexdigest():
                packets.take()
                forget()
    except CutShortError:
        cut_short = True
    except ValueError as error:
        raise (NotACaptureError if isinstance(error, NotACapture) else InputError)(path, str(error)) from None
    if not frames.recognised:
        raise NotACaptureError(path, "this is too short to be a capture" if length else "the file is empty")
    packets.finish()
    outcomes, losses = packets.take()
    if set(outcomes) == {"unknown_link_type"}:
        raise InputError(path, "its link type is none of Ethernet, Linux cooked, raw IP and BSD loopback")
    head_digest = xxhash.xxh3_128_hexdigest(head)
    return Capture(digest.hexdigest(), head_digest, length, outcomes, losses, cut_short or bool(frames.unread))


def digest_of_start(path: Path, length: int) -> str:
    """The digest of the first `length` bytes of the unpacked content."""
    digest, seen = xxhash.xxh3_128(), 0
    for chunk in _split_at(Unpacked(path), [length]):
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
    """A file itself, or a tree's files in name order. Links to folders are followed once."""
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
        subfolders.sort()
        # A broken link is kept, to be reported; a pipe would block for ever.
        yield from (file for name in sorted(names) if (file := Path(folder, name)).is_file() or not file.exists())
