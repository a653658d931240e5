"""A scan's opt-out lists. Blocks only grow, so a list that is emptied, renamed or put back lifts nothing."""

import logging
import stat
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...base.errors import InputError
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


class OptOuts:
    def __init__(self, blocked: AddressSet, stamps: Mapping[Path, Stamp], events: Counter[str]) -> None:
        self.blocked = blocked
        self._stamps, self._events = dict(stamps), events
        self._due: float | None = None

    @property
    def is_changing(self) -> bool:
        """Nothing is sent meanwhile."""
        return self._due is not None

    def additions(self, now: float, at_once: bool) -> AddressSet | None:
        """The addresses that are newly blocked, if it is time to read the lists again."""
        stamps = {path: stamp_of(path) for path in self._stamps}
        if stamps != self._stamps:
            self._stamps, self._due = stamps, now + SETTLED_AFTER
        if not (at_once or (self._due is not None and now >= self._due)):
            return None
        self._due = None
        self._events["reloads"] += 1
        before = self.blocked
        for path, stamp in stamps.items():
            try:
                if stamp:
                    self.blocked |= read_blocklist([path], True, ipv4_only=True, on_error=self._complain).ipv4
                else:
                    log.warning("%s cannot be read again; what it blocked stays blocked", path)
            except InputError as error:
                self._complain(error)
        return self.blocked - before

    def _complain(self, error: InputError) -> None:
        self._events["unread_blocklist_lines"] += 1
        log.error("%s; this opt-out is NOT in force until it is mended", error)
