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
from ...db.runs import answer_prefix_of, server_runs
from ...db.scans import allowed_of
from ...db.schema import runs, scan_targets, scans
from ...db.store import Database, DatabaseError
from ...inputs.address_lists import read_targets
from ...inputs.blocklist import Blocklist, read_blocklist
from ...protocol.address_set import AddressSet
from ...protocol.names import probe_zone
from ...protocol.permutation import Permutation
from ...protocol.probe import ANSWER_PREFIX
from .listing import address_lines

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
    blocklist: Blocklist
    edns: bool
    answer_prefix: IPv4Network
    position: int = 0
    scan_id: int | None = None  # set when resuming

    def order(self) -> Permutation:
        return Permutation(self.allowed, self.seed, self.shard, self.shards)

    def remaining(self) -> Iterator[bytes]:
        """The targets still to be sent, in order, as blocks of lines."""
        order = self.order()
        newly_blocked = len(self.allowed - self.blocklist.ipv4) < len(self.allowed)
        for start in range(self.position, self.size, 65536):
            numbers = order.addresses(start, min(start + 65536, self.size))
            if newly_blocked:
                numbers = numbers[~self.blocklist.ipv4.holds(numbers)]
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
    if not all(math.isfinite(value or 0) for value in (options.rate, options.subnet_rate, options.cooldown)):
        raise DnsurveyError("--rate, --subnet-rate and --cooldown must be finite numbers")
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
    blocklist = read_blocklist(options.blocklists, options.allow_reserved, ipv4_only=True)
    allowed = targets - blocklist.ipv4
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
        blocklist=blocklist,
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
    last = select(runs.c.parameters).where(runs.c.scan_id == scan.id).order_by(runs.c.started.desc())
    before = connection.execute(last).scalars().first() or {}
    # Opt-outs added since the start must hold even if the lists are not named again.
    paths = list(dict.fromkeys([*map(Path, before["blocklists"]), *(path.absolute() for path in options.blocklists)]))
    for path in [path for path in map(Path, before["blocklists"]) if options.blocklists and not path.exists()]:
        log.warning("%s is gone; it still blocks what it held when the scan began", path)
        paths.remove(path)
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
        # Whether special-purpose space is in the scan was settled when it began.
        blocklist=read_blocklist(paths, allow_reserved=True, ipv4_only=True),
        position=scan.position,
        scan_id=scan.id,
    )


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
