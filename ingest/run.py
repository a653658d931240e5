"""Counts each client's queries in a tree of captures, never counting a file twice."""

import itertools
import logging
import os
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..base.errors import InputError
from ..db.schema.captures import TRANSPORTS
from ..db.store import Database
from ..inputs.captures.reader import NotACaptureError, files_under
from ..inputs.captures.sinks import COUNTS
from ..inputs.captures.sites import letter_and_site
from ..inputs.captures.unread import Unread, notably_unread
from ..inputs.compression import STDIN, CutShortError, Member, Unpacked, UnreadKindError
from .counting import CaptureFile, GroupCounts, combined, count_member
from .ledger import Ledger, path_text
from .workers import HERE, Workers, open_workers

log = logging.getLogger(__name__)

_NAMED_AS_CAPTURE = re.compile(r"cap|dnstap|\.(gz|xz|bz2|zst|tap|fstrm)$")
_MAX_GROUP = 16


@dataclass
class Ingested:
    """The accounts of one ingest: what became of every file and every packet."""

    files: int = 0
    already_counted: int = 0
    packets: Counter[str] = field(default_factory=Counter)  # by outcome
    queries: Counter[str] = field(default_factory=Counter)
    losses: Counter[str] = field(default_factory=Counter)
    sources: Counter[str] = field(default_factory=Counter)  # files by source
    masked_sources: list[str] = field(default_factory=list)
    cut_short: list[str] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)  # in a tree, and no captures by content or by name
    failed: list[str] = field(default_factory=list)
    unread: list[Unread] = field(default_factory=list)


def ingest(
    paths: Sequence[Path],
    db: Path,
    port: int = 53,
    source: str | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    is_lab: bool = False,
) -> Ingested:
    """Counts the captures under `paths` into the database, and returns the accounts."""
    for path in paths:
        if path != STDIN and not path.exists():
            raise InputError(path, "no such file or folder")
    with Database(db, create=True) as database:
        run = _Ingest(Ledger(database, port, is_lab), port, source)
        files = run.new_files(paths, db)
        with open_workers(min(jobs, len(files)), scheduler) as workers:
            run.count(files, workers)
    return run.result


def _source_of(file: Path, given: Path) -> str:
    """A root letter's folder anywhere on the path; else the first folder inside the tree."""
    if given == STDIN:
        return "stdin"
    letter, _ = letter_and_site(file)
    inside = file.relative_to(given).parts[:-1]
    return path_text(Path(letter or [*inside, file.parent.name][0]))


class _Ingest:
    def __init__(self, ledger: Ledger, port: int, source: str | None) -> None:
        self.result = Ingested()
        self._ledger, self._port, self._source = ledger, port, source
        self._given: dict[Path, Path] = {}  # for each file, the path that led to it

    def new_files(self, paths: Sequence[Path], db: Path) -> list[CaptureFile]:
        files = []
        own = {os.path.abspath(f"{db}{suffix}") for suffix in ("", "-wal", "-shm")}
        for given in (path if path == STDIN else Path(os.path.abspath(path)) for path in paths):
            for path in files_under(given, lambda error: self.result.failed.append(str(error))):
                status = path.stat() if path != STDIN and path.is_file() else None
                stamp = status and f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
                file = CaptureFile(path, self._source or _source_of(path, given), stamp, in_tree=path != given)
                self._given[path] = given
                if self._ledger.unchanged(file):
                    self.result.already_counted += 1
                elif str(path) not in own:
                    files.append(file)
        return files

    def count(self, files: Sequence[CaptureFile], workers: Workers) -> None:
        """Results are taken in file order, so the database does not depend on who finishes first."""
        size = 1 if workers is HERE else max(1, min(_MAX_GROUP, len(files) // (4 * workers.size)))
        running: deque[tuple[int, Callable[[], GroupCounts]]] = deque()
        with tqdm(total=len(files), unit=" files", disable=None) as bar:
            for group in itertools.chain(_groups(files, size), [None]):
                if group and group[0].stamp:
                    running.append((len(group), workers.start(group, self._port)))
                elif group:  # only this process can read its own pipes, and only once
                    running.append((1, partial(GroupCounts, [], [], np.empty(0, COUNTS), group)))
                while len(running) > (2 * workers.size if group else 0):
                    length, result = running.popleft()
                    counted = result()
                    self._accept(counted, lambda file: workers.start([file], self._port))
                    for archive in counted.archives:
                        self._count_archive(archive)
                    bar.update(length)
        self._ledger.commit(closed=True)

    def _count_archive(self, archive: CaptureFile) -> None:
        """Each member is counted as if the archive were a folder."""
        found = cut = False
        try:
            for index, member in enumerate(Unpacked(archive.path).members()):
                file, found = archive, True
                if member.name:
                    path = archive.path / member.name
                    source = self._source or _source_of(path, self._given[archive.path])
                    file = CaptureFile(path, source, archive.stamp, in_tree=True)
                counted = self._count_member(file, member)
                cut = any(read.capture.cut_short for read in counted.read)
                self._accept(counted, partial(self._count_again, archive, index))
            if not found:
                raise NotACaptureError(archive.path, "the archive holds no file")
        except CutShortError:
            if not cut:
                self.result.cut_short.append(path_text(archive.path))
            log.warning("%s: the archive is cut short; any files after the cut are missing", archive.path)
        except InputError as error:
            self._fail(archive, error)

    def _count_member(self, file: CaptureFile, member: Member) -> GroupCounts:
        counted = count_member(file, member, self._port)
        return replace(counted, counts=combined([counted.counts]))

    def _count_again(self, archive: CaptureFile, index: int, file: CaptureFile) -> Callable[[], GroupCounts]:
        members = itertools.islice(Unpacked(archive.path).members(), index, None)
        return lambda: next(self._count_member(file, member) for member in members)

    def _accept(self, counted: GroupCounts, again: Callable[[CaptureFile], Callable[[], GroupCounts]]) -> None:
        """`again` starts counting one of the files once more."""
        for file, error in counted.failed:
            self._fail(file, error)
        heads = {read.capture.head for read in counted.read}
        holders = [self._ledger.holder(read.capture) for read in counted.read]
        starts = [self._ledger.possible_starts(read.file, read.capture) for read in counted.read]
        if len(counted.read) > 1 and (any(holders) or any(starts) or len(heads) < len(counted.read)):
            # The group's counts are combined, so a repeat in it cannot be taken out again.
            for result in [again(read.file) for read in counted.read]:
                self._accept(result(), again)
        elif any(holders):
            log.info("%s: already counted, as %s", counted.read[0].file.path, holders[0])
            self.result.already_counted += 1
        elif any(starts) and not (file := counted.read[0].file).known_starts:
            if file.stamp:
                self._accept(again(replace(file, known_starts=starts[0]))(), again)
            else:
                self._fail(file, InputError(file.path, "it starts like a capture already counted; give it as a file"))
        else:
            self._ledger.add(counted)
            self._note(counted)

    def _fail(self, file: CaptureFile, error: InputError) -> None:
        if isinstance(error, UnreadKindError):
            harmless = not error.may_hold_queries
        else:
            harmless = isinstance(error, NotACaptureError) and not _NAMED_AS_CAPTURE.search(file.path.name)
        if file.in_tree and harmless:
            self.result.ignored.append(path_text(file.path))
        else:
            self.result.failed.append(str(error))

    def _note(self, counted: GroupCounts) -> None:
        result = self.result
        result.queries.update({kind: int(counted.counts[kind].sum()) for kind in TRANSPORTS})
        for file, capture, masked, _ in counted.read:
            result.files += 1
            result.sources[file.source] += 1
            result.packets.update(capture.packets)
            result.losses.update(capture.losses)
            if unread := notably_unread(path_text(file.path), capture.packets, capture.losses):
                result.unread.append(unread)
            if capture.cut_short:
                result.cut_short.append(path_text(file.path))
                log.warning("%s: cut short; the packets before the cut are counted", file.path)
            if masked and file.source not in result.masked_sources:
                result.masked_sources.append(file.source)
                log.warning("%s: addresses look masked; --exclude-source %s leaves them out", file.path, file.source)


def _groups(files: Sequence[CaptureFile], size: int) -> Iterator[list[CaptureFile]]:
    for (*_, is_stream), run in itertools.groupby(files, lambda file: (file.source, file.site, file.stamp is None)):
        while group := list(itertools.islice(run, 1 if is_stream else size)):
            yield group
