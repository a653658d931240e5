"""What a scan will send: worked out from the options, or taken up again from the database."""

import contextlib
import logging
import math
import os
import secrets
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, select

from ...base.errors import DnsurveyError, quoted
from ...db.runs import answer_prefix_of, runs_of, server_runs
from ...db.scans import allowed_of, opt_outs_of
from ...db.schema import scan_targets, scans
from ...db.store import Database, DatabaseError
from ...inputs.address_lists import read_targets
from ...inputs.blocklist import read_blocklist
from ...protocol.address_set import AddressSet
from ...protocol.addresses import Endpoint, to_number
from ...protocol.names import probe_zone
from ...protocol.permutation import Permutation
from ...protocol.probe import ANSWER_PREFIX
from .listing import address_lines
from .opt_outs import Stamp, stamp_of

log = logging.getLogger(__name__)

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


@dataclass(frozen=True)
class Plan:
    zone: str
    port: int
    seed: int
    shard: int
    shards: int
    key: bytes
    targets_digest: str
    allowed: AddressSet
    size: int
    rate: float
    subnet_rate: float
    opt_outs: AddressSet  # all that the scan has ever had
    lists: OptOutLists
    canaries: Sequence[Endpoint]
    edns: bool
    answer_prefix: IPv4Network
    position: int = 0
    scan_id: int | None = None  # set when resuming

    def order(self) -> Permutation:
        return Permutation(self.allowed, self.seed, self.shard, self.shards)

    def remaining(self) -> Iterator[bytes]:
        """The targets still to be sent, in order, as blocks of lines."""
        order = self.order()
        newly_blocked = len(self.allowed - self.opt_outs) < len(self.allowed)
        for start in range(self.position, self.size, 65536):
            numbers = order.addresses(start, min(start + 65536, self.size))
            if newly_blocked:
                numbers = numbers[~self.opt_outs.holds(numbers)]
            yield address_lines(numbers)

    def record(self, connection: Connection) -> int:
        fields = ("zone", "port", "seed", "shard", "shards", "key", "targets_digest", "size", "position")
        scan_id = connection.execute(
            scans.insert().values(
                uuid=str(uuid.uuid4()),
                started=time.time(),
                allowed_digest=self.allowed.digest(),
                **{name: getattr(self, name) for name in fields},
            )
        ).lastrowid
        connection.execute(scan_targets.insert().values(scan_id=scan_id, allowed=self.allowed.to_bytes()))
        return scan_id


def make_plan(options: ScanOptions, db: Path) -> Plan:
    options = replace(options, zone=probe_zone(options.zone))
    if not all(
        math.isfinite(value or 0) for value in (options.rate, options.subnet_rate, options.cooldown, options.max_outage)
    ):
        raise DnsurveyError("--rate, --subnet-rate, --cooldown and --max-outage must be finite numbers")
    if not options.answer_prefix:
        options = replace(options, answer_prefix=served_prefix(db, options.zone))
    given = options.targets or options.target_files
    targets = read_targets(options.targets, options.target_files) if given else None
    if options.resume and (db.exists() or targets is None):
        with Database(db, create=targets is not None) as database, database.read() as connection:
            if scan := _interrupted(connection, options, targets):
                return _resumed(connection, scan, options)
    if targets is None:
        raise DnsurveyError("no target: name addresses, prefixes or ranges, or give --targets-file")
    if options.resume:
        log.info("nothing to resume in %s; starting from the first target", db)
    return _fresh(options, targets)


def served_prefix(db: Path, zone: str) -> IPv4Network | None:
    """The --answer-prefix of the probe server, if it stores into this database."""
    if not db.exists():
        return None
    with contextlib.suppress(DatabaseError), Database(db, untouched=True) as database, database.read() as connection:
        return next(map(answer_prefix_of, reversed(server_runs(connection, zone))), None)
    return None


def _fresh(options: ScanOptions, targets: AddressSet) -> Plan:
    lists = OptOutLists.read(options.blocklists)
    allowed = targets - lists.blocked - read_blocklist([], options.allow_reserved).ipv4
    if not len(allowed):
        hint = "" if options.allow_reserved else "; --allow-reserved lifts the block on special-purpose space"
        raise DnsurveyError(f"all {len(targets):,} targets are blocked{hint}" if len(targets) else "no target")
    if len(allowed) < len(targets):
        log.info("%s of %s targets are blocked", f"{len(targets) - len(allowed):,}", f"{len(targets):,}")
    shard, shards = _shard(options.shard or "1/1")
    if shards > 1 and options.seed is None:
        raise DnsurveyError("--shard needs --seed, the same for every shard, or the shards would overlap")
    return Plan(
        zone=options.zone,
        port=options.port or 53,
        seed=secrets.randbits(62) if options.seed is None else options.seed,
        shard=shard,
        shards=shards,
        key=os.urandom(16),
        targets_digest=targets.digest(),
        allowed=allowed,
        size=_limited(len(range(shard - 1, len(allowed), shards)), options.max_targets),
        rate=DEFAULT_RATE if options.rate is None else options.rate,
        subnet_rate=DEFAULT_SUBNET_RATE if options.subnet_rate is None else options.subnet_rate,
        opt_outs=lists.blocked,
        lists=lists,
        canaries=_canaries(options.canaries, lists.blocked),
        edns=options.edns,
        answer_prefix=options.answer_prefix or ANSWER_PREFIX,
    )


def _interrupted(connection: Connection, options: ScanOptions, targets: AddressSet | None) -> Row[Any] | None:
    """The latest scan that agrees with every option given."""
    shard, shards = _shard(options.shard) if options.shard else (None, None)
    wanted = {
        "zone": options.zone,
        "port": options.port,
        "seed": options.seed,
        "shard": shard,
        "shards": shards,
        "targets_digest": None if targets is None else targets.digest(),
    }
    unfinished = None
    for scan in connection.execute(select(scans).order_by(scans.c.id.desc())).all():
        differences = [name for name, value in wanted.items() if value not in (None, getattr(scan, name))]
        if not differences:
            return scan
        if scan.position < scan.size and differences != ["shard"]:
            unfinished = unfinished or f"scan {scan.id} differs in its {differences[0].removesuffix('_digest')}"
    if unfinished or targets is None:
        raise DnsurveyError(f"no scan to resume: {unfinished or 'none in the database matches'}")
    return None


def _resumed(connection: Connection, scan: Row[Any], options: ScanOptions) -> Plan:
    earlier = runs_of(connection, scan.id)
    before, stored = earlier[-1].parameters, opt_outs_of(connection, scan.id)
    paths = [Path(path) for run in earlier for path in run.parameters["blocklists"]]
    lists = _lists_on_resuming(list(dict.fromkeys(paths)), options.blocklists, are_stored=len(stored) > 0)
    opt_outs = stored | lists.blocked
    allowed = allowed_of(connection, scan.id)
    whole = len(range(scan.shard - 1, len(allowed), scan.shards))
    if options.max_targets and _limited(whole, options.max_targets) != scan.size:
        raise DnsurveyError(f"scan {scan.id} has {scan.size:,} targets, which --max-targets cannot change")
    return Plan(
        **{name: getattr(scan, name) for name in ("zone", "port", "seed", "shard", "shards", "key")},
        targets_digest=scan.targets_digest,
        allowed=allowed,
        edns=options.edns and before.get("edns", True),
        answer_prefix=options.answer_prefix or IPv4Network(before.get("answer_prefix", ANSWER_PREFIX)),
        size=scan.size,
        rate=before["rate"] if options.rate is None else options.rate,
        subnet_rate=before["subnet_rate"] if options.subnet_rate is None else options.subnet_rate,
        opt_outs=opt_outs,
        lists=lists,
        canaries=_canaries(
            options.canaries or [Endpoint.from_text(text) for text in before.get("canaries", ())], opt_outs
        ),
        position=scan.position,
        scan_id=scan.id,
    )


def _lists_on_resuming(earlier: list[Path], named: Sequence[Path], are_stored: bool) -> OptOutLists:
    """The earlier lists are read again even if they are not named, for the opt-outs added since."""
    paths = list(dict.fromkeys([*earlier, *(path.absolute() for path in named)]))
    gone = [
        path
        for path in earlier
        if not stamp_of(path) and (are_stored or named) and path not in map(Path.absolute, named)
    ]
    for path in gone:
        log.warning("%s is gone; what it blocked stays blocked, but it can add no more", path)
    lists = OptOutLists.read([path for path in paths if path not in gone])
    return replace(lists, stamps=lists.stamps | dict.fromkeys(gone))  # it may come back


def _canaries(canaries: Sequence[Endpoint], opt_outs: AddressSet) -> Sequence[Endpoint]:
    for canary in canaries:
        if ":" in canary.address:
            raise DnsurveyError(f"--canary {canary}: the scan's path is IPv4, so a canary must be too")
        if to_number(canary.address) in opt_outs:
            raise DnsurveyError(f"--canary {canary} is on an opt-out list")
    return canaries


def _shard(text: str) -> tuple[int, int]:
    shard, _, shards = text.partition("/")
    if not (shard.isdecimal() and shards.isdecimal() and 1 <= int(shard) <= int(shards) < 2**31):
        raise DnsurveyError(f"--shard {quoted(text)}: write K/N, with K from 1 to N")
    return int(shard), int(shards)


def _limited(size: int, limit: str | None) -> int:
    if limit is None:
        return size
    try:
        share = Fraction(limit[:-1]) / 100 if limit.endswith("%") else None
        if share is None and int(limit) > 0:
            return min(size, int(limit))
        if share is not None and 0 < share <= 1:
            return min(size, max(1, math.floor(size * share)))
    except (ValueError, ZeroDivisionError):
        pass
    raise DnsurveyError(f"--max-targets {quoted(limit)}: write a count above 0, or a share such as 1%")
