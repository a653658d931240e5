"""The part of an ingest that runs on a worker: count a group of files, and combine their counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..base.errors import InputError
from ..db.schema.captures import MINUTES_A_DAY, TRANSPORTS
from ..inputs.captures.reader import Capture, read_capture
from ..inputs.captures.sinks import COUNTS, ClientCounter
from ..inputs.captures.sites import letter_and_site
from ..inputs.compression import Member, Unpacked

Counts = NDArray[Any]  # of COUNTS

_KEY = ("day", "family", "high", "low")
_COMBINING = {**dict.fromkeys(TRANSPORTS, np.add), "first_minute": np.minimum, "last_minute": np.maximum}
_ENOUGH_TO_JUDGE = 8
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class CaptureFile:
    """A capture to be counted."""

    path: Path
    source: str
    stamp: str | None  # size and time of change; None for a stream
    in_tree: bool = False
    known_starts: Mapping[int, str] = field(default_factory=dict)

    @property
    def site(self) -> str | None:
        return letter_and_site(self.path)[1]


class ReadFile(NamedTuple):
    """A file that was read, and what it held."""

    file: CaptureFile
    capture: Capture
    masked: bool  # its addresses look so
    new_clients: dict[int, int]


@dataclass(frozen=True)
class GroupCounts:
    """What a worker made of a group of files: those read, those that failed, and their clients' counts."""

    read: list[ReadFile]
    failed: list[tuple[CaptureFile, InputError]]
    counts: Counts
    archives: Sequence[CaptureFile] = ()  # left unread, since each member must be judged by itself


def count_files(files: Sequence[CaptureFile], port: int) -> GroupCounts:
    read, failed, archives, counts = [], [], [], np.empty(0, COUNTS)
    for file in files:
        try:
            members = Unpacked(file.path).members()
            member = next(members, None)
            if member is None or member.name:
                archives.append(file)
                continue
            counted = count_member(file, member, port)
        except InputError as error:
            failed.append((file, error))
            continue
        read += counted.read
        failed += counted.failed
        counts = combined([counts, counted.counts])
    return GroupCounts(read, failed, counts, archives)


def count_member(file: CaptureFile, member: Member, port: int) -> GroupCounts:
    """The counts of one capture, in no order."""
    counter = ClientCounter()
    try:
        capture = read_capture(file.path, counter, port, file.known_starts, counter.take, member)
    except InputError as error:
        return GroupCounts([], [(file, error)], np.empty(0, COUNTS))
    counts = counter.take()
    return GroupCounts([ReadFile(file, capture, looks_masked(counts), new_clients(counts))], [], counts)


def _key_order(rows: NDArray[np.int64]) -> NDArray[np.intp]:
    """The indices that sort the rows. Each pass sorts only what it must, which leaves runs for the merge sort."""
    day, family, high, low = rows.T[: len(_KEY)]
    is_ipv6 = family == 6
    ipv4, ipv6 = np.flatnonzero(~is_ipv6), np.flatnonzero(is_ipv6)
    order = np.concatenate([ipv4[np.argsort(high[ipv4], kind="stable")], ipv6[np.lexsort((low[ipv6], high[ipv6]))]])
    return order[np.argsort(day[order], kind="stable")]


def combined(parts: Sequence[Counts]) -> Counts:
    """One row for each client and day, in key order."""
    # As a plain matrix: NumPy moves structured rows field by field, several times slower.
    rows = np.concatenate([part.view(np.int64) for part in parts]).reshape(-1, COUNTS.itemsize // 8)
    rows = rows.take(_key_order(rows), axis=0)
    first = np.zeros(len(rows), bool)
    first[:1] = True
    for column in rows.T[: len(_KEY)]:
        first[1:] |= column[1:] != column[:-1]
    starts = np.flatnonzero(first)
    result = rows.take(starts, axis=0).view(COUNTS).ravel()
    if len(starts) < len(rows):
        for name, combine in _COMBINING.items():
            result[name] = combine.reduceat(rows.view(COUNTS).ravel()[name], starts)
    return result


def new_clients(counts: Counts) -> dict[int, int]:
    """How many clients were first seen in each minute since 1970. It shows which file holds a flood."""
    minutes, clients = np.unique(counts["day"] * MINUTES_A_DAY + counts["first_minute"], return_counts=True)
    return dict(zip(minutes.tolist(), clients.tolist(), strict=True))


def looks_masked(counts: Counts) -> bool:
    """Whether nearly all of a family's clients end in a zero byte (IPv4) or a zero half (IPv6)."""
    is_ipv4 = counts["family"] == 4
    endings = (counts["high"][is_ipv4] & 0xFF, counts["low"][~is_ipv4])
    return any(len(ending) >= _ENOUGH_TO_JUDGE and np.mean(ending == 0) > _NEARLY_ALL for ending in endings)
