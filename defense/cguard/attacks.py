"""What is under attack: single names and zones, or everything (section 5.1 of CGuard's paper)."""

import logging
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass

from dns.name import Name
from dns.rdatatype import NS

from ...recursion.cache import Cache, ancestors
from ...transport.client import Query, parsed

log = logging.getLogger(__name__)

_MOST_RECORDS = 16  # of one mismatched response
_LOG_GAP = 0.1


@dataclass(frozen=True)
class Detection:
    """How long a mark lasts, how many mismatches protect everything, and the shape of the cache of marks."""

    mark_seconds: float = 900
    threshold: int = 10
    window: float = 600
    sets: int = 1024
    ways: int = 4


class Marks:
    """A set-associative LRU cache of names, each with the time when its mark ends."""

    def __init__(self, sets: int, ways: int) -> None:
        self._count, self._ways = sets, ways
        self._sets: defaultdict[int, dict[bytes, float]] = defaultdict(dict)

    def __len__(self) -> int:
        return sum(map(len, self._sets.values()))

    def _place(self, name: Name) -> tuple[dict[bytes, float], bytes]:
        key = name.to_digestable()
        return self._sets[hash(key) % self._count], key  # Python salts the hash, so nobody can aim at a set

    def holds(self, name: Name, now: float) -> bool:
        """Whether the name has a live mark, which then counts as used."""
        entries, key = self._place(name)
        if (until := entries.pop(key, now)) <= now:
            return False
        entries[key] = until
        return True

    def add(self, name: Name, until: float, now: float) -> float | None:
        """Marks the name. If that pushes out a live mark, returns when that one would have ended."""
        entries, key = self._place(name)
        for other in [other for other, ends in entries.items() if ends <= now or other == key]:
            del entries[other]
        entries[key] = until
        return entries.pop(next(iter(entries))) if len(entries) > self._ways else None


class Attacks:
    """What is protected now, given the mismatches so far: the table under Detection in docs/cguard.md."""

    def __init__(self, detection: Detection, cache: Cache) -> None:
        self.counts: Counter[str] = Counter()
        self.marks = Marks(detection.sets, detection.ways)
        self._detection, self._cache = detection, cache
        self._clock: Callable[[], float] = cache.clock
        self._recent: deque[float] = deque(maxlen=detection.threshold)
        self._marked_until = self._global_until = self._logged_at = -math.inf

    @property
    def everywhere(self) -> bool:
        return self._clock() < self._global_until

    def covers(self, name: Name, zone: Name) -> bool:
        """Whether what `zone`'s servers say about `name` needs protection."""
        now = self._clock()
        if now < self._global_until:
            return True
        if now >= self._marked_until:
            return False
        return any(self.marks.holds(above, now) for above in ancestors(name) if len(above) >= len(zone))

    def targets(self, query: Query, response: bytes) -> set[Name]:
        """The names that the response would have changed, had it matched."""
        message = parsed(response)
        names = {query.name, query.zone or query.name}
        if message is None:
            return names
        names.update([rrset.name for rrset in message.authority if rrset.rdtype == NS][:_MOST_RECORDS])
        for rrset in message.additional[:_MOST_RECORDS]:
            zone = self._cache.closest_cut(rrset.name).zone
            # Where the cache knows nothing below the TLD, the parent is the best guess at a server's zone.
            names |= {rrset.name, rrset.name.parent() if len(zone) <= 2 < len(rrset.name) else zone}
        return names

    def mismatch(self, address: str, query: Query, response: bytes) -> None:
        """Marks the response's targets, and protects everything at the threshold or if a live mark is lost."""
        now, was_everywhere = self._clock(), self.everywhere
        self.counts["mismatch"] += 1
        self._marked_until = now + self._detection.mark_seconds
        names = self.targets(query, response)
        for name in names:
            if lost := self.marks.add(name, self._marked_until, now):
                # Otherwise a flood of marks would wash out the one that matters.
                self.counts["eviction"] += 1
                self._global_until = max(self._global_until, lost)
        self._recent.append(now)
        if len(self._recent) == self._recent.maxlen:
            self._global_until = max(self._global_until, self._recent[0] + self._detection.window)
        if not was_everywhere or now - self._logged_at >= _LOG_GAP:
            self._logged_at = now
            log.warning("a mismatched response as from %s; protecting %s", address, " ".join(sorted(map(str, names))))
        if self.everywhere and not was_everywhere:
            self.counts["global"] += 1
            log.warning("protecting the whole cache")
