"""What a scan will send."""

import math
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Network
from pathlib import Path

from sqlalchemy import Connection

from ...db.opt_outs import StandingList
from ...db.schema.scans import scans
from ...db.surveys import PROFILE, SCAN
from ...db.targets import Targets
from ...protocol.address_set import AddressSet
from ...protocol.addresses import Endpoint
from ...protocol.permutation import Permutation
from .listing import address_lines
from .opt_outs import OptOutLists

DEFAULT_RATE = 1000.0
DEFAULT_SUBNET_RATE = 100.0


@dataclass(frozen=True)
class ScanOptions:
    """None leaves a value to its default or, when resuming, to the interrupted scan."""

    zone: str
    targets: Sequence[str] = ()
    target_files: Sequence[Path] = ()
    blocklists: Sequence[Path] = ()
    allow_reserved: bool = False
    port: int | None = None
    rate: float | None = None
    subnet_rate: float | None = None
    seed: int | None = None
    shard: str | None = None
    max_targets: str | None = None
    cooldown: float = 8.0
    resume: bool = False
    edns: bool = True
    interface: str | None = None
    gateway_mac: str | None = None
    answer_prefix: IPv4Network | None = None
    canaries: Sequence[Endpoint] = ()
    max_outage: float = 600.0
    metrics: Endpoint | None = None
    survey: str | None = None
    kind: str = SCAN
    again: str | None = None  # "found", "silent" or "failed"
    source: str | None = None  # the survey that `again` or a profile takes its targets from
    repairs: bool = True
    sample: str | None = None
    vantage: str | None = None
    source_address: str | None = None

    @property
    def has_source(self) -> bool:
        return bool(self.again) or self.kind == PROFILE


@dataclass(frozen=True)
class Plan:
    zone: str
    port: int
    seed: int
    shard: int
    shards: int
    key: bytes
    targets_digest: str
    targets: Targets
    size: int
    rate: float
    subnet_rate: float
    opt_outs: AddressSet  # all that the scan has ever had
    lists: OptOutLists
    canaries: Sequence[Endpoint]
    edns: bool
    answer_prefix: IPv4Network
    survey: str | None
    kind: str
    again: str | None
    source: str | None
    repairs: bool
    vantage: str | None
    source_address: str | None
    standing: StandingList
    position: int = 0
    scan_id: int | None = None  # set when resuming

    @property
    def allowed(self) -> AddressSet:
        return self.targets.allowed

    @property
    def highest_rate(self) -> float:
        """That both limits allow."""
        subnets = len(AddressSet(self.allowed.firsts >> 8, self.allowed.lasts >> 8))
        return min(self.rate or math.inf, self.subnet_rate * subnets or math.inf)

    def order(self) -> Permutation:
        return self.targets.order(self)

    def remaining(self) -> Iterator[bytes]:
        """The targets still to be sent, in order, as blocks of lines."""
        order = self.order()
        newly_blocked = bool(self.targets.holes or self.allowed & self.opt_outs)
        for start in range(self.position, self.size, 65536):
            numbers = order.addresses(start, min(start + 65536, self.size))
            if newly_blocked:
                numbers = numbers[~self.opt_outs.holds(numbers)]
            yield address_lines(numbers)

    def record(self, connection: Connection) -> int:
        fields = ("zone", "port", "seed", "shard", "shards", "key", "targets_digest", "size", "position")
        fields += ("survey", "kind", "again", "source", "vantage")
        scan_id = connection.execute(
            scans.insert().values(
                uuid=str(uuid.uuid4()),
                started=time.time(),
                allowed_digest=self.allowed.digest(),
                sample=self.targets.sample and self.targets.sample.share,
                **{name: getattr(self, name) for name in fields},
            )
        ).lastrowid
        self.targets.store(connection, scan_id)
        return scan_id
