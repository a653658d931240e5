"""DPAR enforcement (section III of its paper), without I/O: which policy holds, and what it drops."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from enum import Enum, auto

from ..base.expiring import Expiring
from ..protocol.addresses import unpack
from ..protocol.dpar import DparRecord, Policy, prefixes_of, reverse_name
from .advertisements import Advertisement
from .bootstrap import Bootstrap
from .options import DparOptions

log = logging.getLogger(__name__)

MAX_TTL = 172_800
FAILED_SECONDS = 60
MAX_LOOKUPS = 64
_COUNTING_SECONDS = 600
_LOG_GAP = 0.1


class Proof(Enum):
    """The best evidence that a query carries for its source address."""

    NOTHING = auto()
    CLIENT_COOKIE = auto()
    SERVER_COOKIE = auto()
    TCP = auto()


class Ruling(Enum):
    """What DPAR does with a query. BOOTSTRAP is a reply of BADCOOKIE."""

    PASS = auto()
    DROP = auto()
    BOOTSTRAP = auto()


_ENOUGH = {Policy.COOKIE: (Proof.SERVER_COOKIE, Proof.TCP), Policy.TCP: (Proof.TCP,), Policy.NONE: ()}


class Enforcer:
    """Holds queries to their networks' policies.

    `look_up` must return at once, and see that `learn` is called for that prefix later.
    """

    def __init__(self, options: DparOptions, look_up: Callable[[bytes], object]) -> None:
        self.dropped: Counter[str] = Counter()
        self.lookups: Counter[str] = Counter()
        self._options, self._look_up = options, look_up
        # Apart, so that forged sources without records cannot push out a policy.
        self._found: Expiring[bytes, DparRecord] = Expiring(options.capacity)
        self._absent: Expiring[bytes, DparRecord] = Expiring(options.capacity)
        self._queries: Expiring[bytes, int] = Expiring(options.capacity)
        self._bootstrap = Bootstrap(options)
        self._pending: set[bytes] = set()
        self._logged_at = -math.inf

    @property
    def log_only(self) -> bool:
        return self._options.log_only

    def sizes(self) -> dict[str, int]:
        """The entries in each table that a flood could fill."""
        return {"dpar_found": len(self._found), "dpar_absent": len(self._absent), "dpar_counts": len(self._queries)}

    def rule_on(self, address: bytes, proof: Proof, now: float, cookie: bytes = b"") -> Ruling:
        """The ruling under the address's policy. A query passes while that policy is unknown."""
        base, subnet = prefixes_of(address)
        record = self._record(base, now)
        if record and record.delegates(subnet[-1]):
            record = self._record(subnet, now)
        if record is None or record.policy is Policy.UDP or proof in _ENOUGH[record.policy]:
            return Ruling.PASS
        lacks_only_ours = record.policy is Policy.COOKIE and proof is Proof.CLIENT_COOKIE
        if lacks_only_ours and self._bootstrap.allows(subnet, address, cookie, now):
            return Ruling.PASS if self.log_only else Ruling.BOOTSTRAP
        self.dropped[str(record.policy)] += 1
        if not self.log_only:
            return Ruling.DROP
        if abs(now - self._logged_at) >= _LOG_GAP:
            self._logged_at = now
            log.info("would drop a query from %s: its policy is %s", unpack(address), record.policy)
        return Ruling.PASS

    def learn(self, prefix: bytes, advertisement: Advertisement, now: float) -> None:
        """Keeps a look-up's result for its TTL, within the limits."""
        self._pending.discard(prefix)
        self.lookups[advertisement.status] += 1
        if advertisement.status == "malformed":
            log.info("%s counts as udp: %s", reverse_name(prefix), advertisement.detail)
        ttl = max(self._options.min_ttl, min(advertisement.ttl, MAX_TTL))
        cache = self._found if advertisement.status == "found" else self._absent
        cache.put(prefix, advertisement.record, now + (FAILED_SECONDS if advertisement.status == "failed" else ttl))

    def _record(self, prefix: bytes, now: float) -> DparRecord | None:
        record = self._found.get(prefix, now) or self._absent.get(prefix, now)
        if record is None and prefix not in self._pending:
            queries = (self._queries.get(prefix, now) or 0) + 1
            self._queries.put(prefix, queries, now + _COUNTING_SECONDS)
            if queries >= self._options.after:
                if len(self._pending) < MAX_LOOKUPS:
                    self._pending.add(prefix)
                    self._look_up(prefix)
                else:
                    self.lookups["put_off"] += 1
        return record
