"""A running scan's opt-out lists. Blocks only grow, so a list that is emptied, renamed or put back lifts nothing."""

import logging
import stat
from collections import Counter
from collections.abc import Mapping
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
