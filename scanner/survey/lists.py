"""The opt-out lists that a scan starts with."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...inputs.blocklist import read_blocklist
from ...protocol.address_set import AddressSet
from .opt_outs import Stamp, stamp_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OptOutLists:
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
