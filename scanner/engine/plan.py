"""What a scan will send: worked out from the options, or taken up again from the database."""

import logging
import math
import os
import secrets
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, select

from ...base.errors import DnsurveyError, quoted
from ...db.runs import runs_of, served_prefix
from ...db.scans import opt_outs_of
from ...db.schema.scans import scans
from ...db.store import Database
from ...db.surveys import LATEST, PROFILE, SCAN, checked_name, named_survey, survey_names
from ...db.targets import Targets
from ...inputs.amounts import read_amount
from ...inputs.blocklist import read_blocklist
from ...inputs.targets import read_targets
from ...protocol.address_set import AddressSet
from ...protocol.addresses import Endpoint, to_number
from ...protocol.names import probe_zone
from ...protocol.permutation import Permutation
from ...protocol.probe import ANSWER_PREFIX
from .again import lists_of, opt_outs_since, targets_again
from .listing import address_lines
from .opt_outs import OptOutLists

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
    survey: str | None = None
    kind: str = SCAN
    again: str | None = None  # "found", "silent" or "failed"
    source: str | None = None  # the survey that `again` or a profile takes its targets from
    repairs: bool = True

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
    allowed: AddressSet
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
    holes: AddressSet = field(default_factory=AddressSet)
    position: int = 0
    scan_id: int | None = None  # set when resuming

    @property
    def highest_rate(self) -> float:
        """That both limits allow."""
        subnets = len(AddressSet(self.allowed.firsts >> 8, self.allowed.lasts >> 8))
        return min(self.rate or math.inf, self.subnet_rate * subnets or math.inf)

    def order(self) -> Permutation:
        return Permutation(self.allowed, self.seed, self.shard, self.shards, self.holes)

    def remaining(self) -> Iterator[bytes]:
        """The targets still to be sent, in order, as blocks of lines."""
        order = self.order()
        newly_blocked = bool(self.holes or self.allowed & self.opt_outs)
        for start in range(self.position, self.size, 65536):
            numbers = order.addresses(start, min(start + 65536, self.size))
            if newly_blocked:
                numbers = numbers[~self.opt_outs.holds(numbers)]
            yield address_lines(numbers)

    def record(self, connection: Connection) -> int:
        fields = ("zone", "port", "seed", "shard", "shards", "key", "targets_digest", "size", "position")
        fields += ("survey", "kind", "again", "source")
        scan_id = connection.execute(
            scans.insert().values(
                uuid=str(uuid.uuid4()),
                started=time.time(),
                allowed_digest=self.allowed.digest(),
                **{name: getattr(self, name) for name in fields},
            )
        ).lastrowid
        Targets(self.allowed).store(connection, scan_id)
        return scan_id


def make_plan(options: ScanOptions, db: Path) -> Plan:
    options = replace(options, zone=probe_zone(options.zone))
    if not all(
        math.isfinite(value or 0) for value in (options.rate, options.subnet_rate, options.cooldown, options.max_outage)
    ):
        raise DnsurveyError("--rate, --subnet-rate, --cooldown and --max-outage must be finite numbers")
    if not options.answer_prefix:
        options = replace(options, answer_prefix=served_prefix(db, options.zone))
    if options.survey is not None:
        checked_name(options.survey)
    given = options.targets or options.target_files
    if options.again and (given or options.shard):
        raise DnsurveyError("--again takes its targets from the earlier survey, so give no target and no --shard")
    if options.source and not options.has_source:
        raise DnsurveyError("--from needs --again found, silent or failed")
    targets = read_targets(options.targets, options.target_files) if given else None
    if options.resume and (db.exists() or targets is None):
        with Database(db, create=targets is not None) as database, database.read() as connection:
            if scan := _interrupted(connection, options, targets):
                return _resumed(connection, scan, options)
    if options.resume:
        log.info("nothing to resume in %s; starting from the first target", db)
    if options.has_source:
        with Database(db, untouched=True) as database, database.read() as connection:
            return _again(connection, options, options.again or "found")
    if targets is None:
        raise DnsurveyError("no target: name addresses, prefixes or ranges, or give --targets-file")
    return _fresh(options, targets, OptOutLists.read(options.blocklists))


def _again(connection: Connection, options: ScanOptions, which: str) -> Plan:
    """A retry joins the survey that it mends, as a profile does. A look at the found ones is a new survey."""
    is_new = options.again == "found"
    is_known = options.survey in survey_names(connection).values()
    source = named_survey(connection, options.source or (not is_new and is_known and options.survey) or LATEST)
    if is_new and options.survey == source.name:
        raise DnsurveyError("--again found is a later look, so give it a --survey name of its own")
    earlier, before = opt_outs_since(connection, source), runs_of(connection, source.scans[-1].id)[-1].parameters
    options = replace(
        options,
        survey=options.survey or (None if is_new else source.name),
        source=source.name,
        port=options.port or source.scans[-1].port,
        answer_prefix=options.answer_prefix or IPv4Network(before.get("answer_prefix", ANSWER_PREFIX)),
    )
    lists = OptOutLists.read_again(earlier.lists, options.blocklists, earlier.blocked)
    return _fresh(options, targets_again(connection, source, which), lists)


def _fresh(options: ScanOptions, targets: AddressSet, lists: OptOutLists) -> Plan:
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
        survey=options.survey,
        kind=options.kind,
        again=options.again,
        source=options.source,
        repairs=options.repairs,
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
    unfinished, names = None, survey_names(connection)
    for scan in connection.execute(select(scans).order_by(scans.c.id.desc())).all():
        if options.survey not in (None, names[scan.id]) or options.again not in (None, scan.again):
            continue
        if scan.kind != options.kind or (options.has_source and not _has_source(connection, scan, options, names)):
            continue
        differences = [name for name, value in wanted.items() if value not in (None, getattr(scan, name))]
        if not differences:
            return scan
        if scan.position < scan.size and differences != ["shard"]:
            unfinished = unfinished or f"scan {scan.id} differs in its {differences[0].removesuffix('_digest')}"
    if unfinished or (targets is None and not options.has_source):
        raise DnsurveyError(f"no scan to resume: {unfinished or 'none in the database matches'}")
    return None


def _has_source(connection: Connection, scan: Row[Any], options: ScanOptions, names: dict[int, str]) -> bool:
    """Whether its targets came from the survey that is asked for. `latest` may since have become its own."""
    is_named = options.source not in (None, LATEST)
    if (scan.position < scan.size and not (is_named and scan.source)) or (options.survey and not is_named):
        return True
    asked_for = named_survey(connection, options.source or LATEST).name
    return asked_for == scan.source or (not is_named and asked_for == names[scan.id])


def _resumed(connection: Connection, scan: Row[Any], options: ScanOptions) -> Plan:
    earlier = runs_of(connection, scan.id)
    before, stored = earlier[-1].parameters, opt_outs_of(connection, scan.id)
    lists = OptOutLists.read_again(lists_of(earlier), options.blocklists, stored)
    targets = Targets.read(connection, scan.id)
    opt_outs = lists.blocked | AddressSet.of([(0, 0)] if targets.holes else [])  # which is what a hole gives
    whole = targets.order(scan).size
    if options.max_targets and _limited(whole, options.max_targets) != scan.size:
        raise DnsurveyError(f"scan {scan.id} has {scan.size:,} targets, which --max-targets cannot change")
    return Plan(
        **{name: getattr(scan, name) for name in ("zone", "port", "seed", "shard", "shards", "key")},
        **{name: getattr(scan, name) for name in ("survey", "kind", "again", "source")},
        repairs=options.repairs and before.get("repairs", True),
        targets_digest=scan.targets_digest,
        allowed=targets.allowed,
        holes=targets.holes,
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
    amount = size if limit is None else read_amount(limit, "--max-targets")
    return min(size, max(1, math.floor(size * amount)) if isinstance(amount, Fraction) else amount)
