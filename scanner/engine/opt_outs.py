"""A scan's blocklists, and the database's standing list.

Blocks only grow, so a list that is emptied, renamed or put back lifts nothing.
"""

import contextlib
import logging
import stat
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from ...base.errors import InputError
from ...db.opt_outs import ListStamp, StandingList, read_standing_list
from ...db.store import DatabaseError
from ...inputs.blocklist import read_blocklist
from ...protocol.address_set import AddressSet

log = logging.getLogger(__name__)

# A list is read once it has stopped changing, since half a line can name a far larger prefix.
SETTLED_AFTER = 0.3

Stamp = tuple[int, ...] | None


def stamp_of(path: Path) -> Stamp:
    """Changes whenever the file does. None for a pipe, which cannot be read twice, and for a file that is gone."""
    try:
        status = path.stat()
    except OSError:
        return None
    return (
        (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        if stat.S_ISREG(status.st_mode)
        else None
    )


@dataclass(frozen=True)
class OptOutLists:
    """Those that a run starts with."""

    blocked: AddressSet
    digests: dict[str, str]
    stamps: dict[Path, Stamp]

    @classmethod
    def read(cls, paths: Sequence[Path]) -> "OptOutLists":
        stamps = {path.absolute(): stamp_of(path) for path in paths}  # first, so that no later change goes unseen
        found = read_blocklist(paths, allow_reserved=True, ipv4_only=True)
        return cls(found.ipv4, found.digests, stamps)

    @classmethod
    def read_again(cls, earlier: Sequence[Path], named: Sequence[Path], stored: AddressSet) -> "OptOutLists":
        """The earlier lists are read even if they are not named, for the opt-outs added since."""
        named = [path.absolute() for path in named]
        gone = [path for path in earlier if not stamp_of(path) and (stored or named) and path not in named]
        for path in gone:
            log.warning("%s is gone; what it blocked stays blocked, but it can add no more", path)
        lists = cls.read([path for path in dict.fromkeys([*earlier, *named]) if path not in gone])
        return replace(lists, blocked=lists.blocked | stored, stamps=lists.stamps | dict.fromkeys(gone))


class StandingListWatch:
    """Finding the forwarders that lead to a new entry takes a pass over the logs, so a thread does it."""

    def __init__(self, db: Path, stamp: ListStamp) -> None:
        self.latest = stamp  # the writer's thread renews it at each commit
        self._db, self._stamp = db, stamp
        self._reader, self._reading = ThreadPoolExecutor(1), list[Future[StandingList]]()

    @property
    def is_changing(self) -> bool:
        return self.latest > self._stamp

    def blocked(self) -> AddressSet | None:
        """Once it has been read anew."""
        if self.is_changing and not self._reading:
            self._reading.append(self._reader.submit(read_standing_list, self._db))
        elif self._reading and self._reading[0].done():
            with contextlib.suppress(DatabaseError):  # it is tried again, and nothing is sent meanwhile
                standing = self._reading.pop().result()
                self._stamp = standing.stamp
                return standing.blocked
        return None


class OptOuts:
    def __init__(
        self, blocked: AddressSet, stamps: Mapping[Path, Stamp], standing: StandingListWatch, events: Counter[str]
    ) -> None:
        self.blocked, self.standing = blocked, standing
        self._stamps, self._events = dict(stamps), events
        self._due: float | None = None

    @property
    def is_changing(self) -> bool:
        """Nothing is sent meanwhile."""
        return self._due is not None or self.standing.is_changing

    def additions(self, now: float, at_once: bool) -> AddressSet | None:
        """The addresses that are newly blocked, if it is time to read the lists again."""
        stamps = {path: stamp_of(path) for path in self._stamps}
        if stamps != self._stamps:
            self._stamps, self._due = stamps, now + SETTLED_AFTER
        before, standing = self.blocked, self.standing.blocked()
        is_due = at_once or (self._due is not None and now >= self._due)
        if standing is None and not is_due:
            return None
        self._events["reloads"] += 1
        self.blocked |= standing or AddressSet()
        if is_due:
            self._read_files()
        return self.blocked - before

    def _read_files(self) -> None:
        self._due = None
        for path, stamp in self._stamps.items():
            try:
                if stamp:
                    self.blocked |= read_blocklist([path], True, ipv4_only=True, on_error=self._complain).ipv4
                else:
                    log.warning("%s cannot be read again; what it blocked stays blocked", path)
            except InputError as error:
                self._complain(error)

    def _complain(self, error: InputError) -> None:
        self._events["unread_blocklist_lines"] += 1
        log.error("%s; this opt-out is NOT in force until it is mended", error)
