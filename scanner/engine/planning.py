"""Works a scan's plan out from the options, or takes it up again from the database."""

import logging
import math
import os
import secrets
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, select

from ...base.errors import DnsurveyError, quoted
from ...db.opt_outs import StandingList, read_standing_list
from ...db.runs import runs_of, served_prefix
from ...db.scans import opt_outs_of
from ...db.schema.scans import scans
from ...db.store import Database
from ...db.surveys import LATEST, checked_name, named_survey, survey_names
from ...db.targets import Targets
from ...inputs.amounts import read_amount, read_share
from ...inputs.blocklist import read_blocklist
from ...inputs.targets import read_targets
from ...protocol.address_set import AddressSet
from ...protocol.addresses import Endpoint, to_number
from ...protocol.names import probe_zone
from ...protocol.probe import ANSWER_PREFIX
from ...protocol.sample import LastingSample
from ...transport.sockets import own_address
from .again import lists_of, opt_outs_since, targets_again
from .opt_outs import OptOutLists
from .plan import DEFAULT_RATE, DEFAULT_SUBNET_RATE, Plan, ScanOptions
from .slips import warn_of_slips

log = logging.getLogger(__name__)


def make_plan(options: ScanOptions, db: Path) -> Plan:
    options = _checked(options, db)
    given = options.targets or options.target_files
    targets = read_targets(options.targets, options.target_files) if given else None
    standing = read_standing_list(db)
    if options.resume and (db.exists() or targets is None):
        with Database(db, create=targets is not None) as database, database.read() as connection:
            if scan := _interrupted(connection, options, targets):
                return _resumed(connection, scan, options, standing)
    if options.resume:
        log.info("nothing to resume in %s; starting from the first target", db)
    if options.has_source:
        with Database(db, untouched=True) as database, database.read() as connection:
            plan = _again(connection, options, standing)
    elif targets is None:
        raise DnsurveyError("no target: name addresses, prefixes or ranges, or give --targets-file")
    else:
        plan = _fresh(options, targets, OptOutLists.read(options.blocklists), standing)
    warn_of_slips(plan, db)
    return plan


def _checked(options: ScanOptions, db: Path) -> ScanOptions:
    options = replace(options, zone=probe_zone(options.zone))
    if not all(
        math.isfinite(value or 0) for value in (options.rate, options.subnet_rate, options.cooldown, options.max_outage)
    ):
        raise DnsurveyError("--rate, --subnet-rate, --cooldown and --max-outage must be finite numbers")
    if not options.answer_prefix:
        options = replace(options, answer_prefix=served_prefix(db, options.zone))
    if options.survey is not None:
        checked_name(options.survey)
    if options.vantage is not None:
        checked_name(options.vantage, "--vantage")
    given = options.targets or options.target_files
    if options.again and (given or options.shard):
        raise DnsurveyError("--again takes its targets from the earlier survey, so give no target and no --shard")
    if options.source and not options.has_source:
        raise DnsurveyError("--from needs --again found, silent or failed")
    return options


def _again(connection: Connection, options: ScanOptions, standing: StandingList) -> Plan:
    """A retry joins the survey that it mends, as a profile does. A look at the found ones is a new survey."""
    is_new = options.again == "found"
    is_known = options.survey in survey_names(connection).values()
    source = named_survey(connection, options.source or (not is_new and is_known and options.survey) or LATEST)
    if is_new and options.survey == source.whole_name:
        raise DnsurveyError("--again found is a later look, so give it a --survey name of its own")
    earlier, before = opt_outs_since(connection, source), runs_of(connection, source.scans[-1].id)[-1].parameters
    options = replace(
        options,
        survey=options.survey or (None if is_new else source.whole_name),
        source=source.whole_name,
        vantage=options.vantage or (source.scans[-1].vantage if len(source.vantages) == 1 else None),
        port=options.port or source.scans[-1].port,
        answer_prefix=options.answer_prefix or IPv4Network(before.get("answer_prefix", ANSWER_PREFIX)),
    )
    lists = OptOutLists.read_again(earlier.lists, options.blocklists, earlier.blocked)
    return _fresh(options, targets_again(connection, source, options.again), lists, standing)


def _fresh(options: ScanOptions, targets: AddressSet, lists: OptOutLists, standing: StandingList) -> Plan:
    opt_outs, share = lists.blocked | standing.blocked, _sample_share(options)
    unlisted = targets - lists.blocked - read_blocklist([], options.allow_reserved).ipv4
    allowed = unlisted - standing.blocked
    if not len(allowed):
        hint = "" if options.allow_reserved else "; --allow-reserved lifts the block on special-purpose space"
        raise DnsurveyError(f"all {len(targets):,} targets are blocked{hint}" if len(targets) else "no target")
    if len(allowed) < len(targets):
        log.info("%s of %s targets are blocked", f"{len(targets) - len(allowed):,}", f"{len(targets):,}")
    if forwarders := len(targets & standing.forwarders):
        log.info("%s of those are forwarders that are known to lead to an address that opted out", f"{forwarders:,}")
    shard, shards = _shard(options.shard or "1/1")
    if shards > 1 and options.seed is None:
        raise DnsurveyError("--shard needs --seed, the same for every shard, or the shards would overlap")
    seed = secrets.randbits(62) if options.seed is None else options.seed
    # Shards share one order, but their standing lists may differ. So those targets keep their turns, and are skipped.
    chosen = Targets(
        unlisted if shards > 1 and not options.has_source else allowed,
        sample=LastingSample(share, seed) if share else None,
    )
    if not chosen.total:
        raise DnsurveyError(f"the sample holds none of the {len(allowed):,} targets; take a larger one")
    if share and options.seed is None:
        log.info("to get the same sample another time, give --seed %d", seed)
    return Plan(
        zone=options.zone,
        port=options.port or 53,
        seed=seed,
        shard=shard,
        shards=shards,
        key=os.urandom(16),
        targets_digest=targets.digest(),
        targets=chosen,
        size=_limited(len(range(shard - 1, chosen.total, shards)), options.max_targets),
        rate=DEFAULT_RATE if options.rate is None else options.rate,
        subnet_rate=DEFAULT_SUBNET_RATE if options.subnet_rate is None else options.subnet_rate,
        opt_outs=opt_outs,
        lists=lists,
        canaries=_canaries(options.canaries, opt_outs),
        edns=options.edns,
        answer_prefix=options.answer_prefix or ANSWER_PREFIX,
        survey=options.survey,
        kind=options.kind,
        again=options.again,
        source=options.source,
        repairs=options.repairs,
        vantage=options.vantage,
        source_address=_source_address(options.source_address, options),
        standing=standing,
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
        "sample": _sample_share(options),
        "vantage": options.vantage,
    }
    unfinished, names = None, survey_names(connection)
    for scan in connection.execute(select(scans).order_by(scans.c.id.desc())).all():
        if options.survey not in (None, names[scan.id]) or options.again not in (None, scan.again):
            continue
        if scan.kind != options.kind or (options.has_source and not _has_source(connection, scan, options, names)):
            continue
        differences = [name for name, value in wanted.items() if value not in (None, getattr(scan, name))]
        differences += ["sample"] * bool(scan.sample and targets and not options.sample)
        if not differences:
            return scan
        if scan.position < scan.size and not set(differences) <= {"shard", "vantage"}:
            unfinished = unfinished or f"scan {scan.id} differs in its {differences[0].removesuffix('_digest')}"
    if unfinished or (targets is None and not options.has_source):
        raise DnsurveyError(f"no scan to resume: {unfinished or 'none in the database matches'}")
    return None


def _has_source(connection: Connection, scan: Row[Any], options: ScanOptions, names: dict[int, str]) -> bool:
    """Whether its targets came from the survey that is asked for. `latest` may since have become its own."""
    is_named = options.source not in (None, LATEST)
    if (scan.position < scan.size and not (is_named and scan.source)) or (options.survey and not is_named):
        return True
    asked_for = named_survey(connection, options.source or LATEST).whole_name
    return asked_for == scan.source or (not is_named and asked_for == names[scan.id])


def _resumed(connection: Connection, scan: Row[Any], options: ScanOptions, standing: StandingList) -> Plan:
    earlier = runs_of(connection, scan.id)
    before, stored = earlier[-1].parameters, opt_outs_of(connection, scan.id)
    lists = OptOutLists.read_again(lists_of(earlier), options.blocklists, stored)
    targets = Targets.read(connection, scan.id)
    hole = AddressSet.of_each([0] * bool(targets.holes))  # the address that one gives
    opt_outs = lists.blocked | standing.blocked | hole
    whole = targets.order(scan).size
    if options.max_targets and _limited(whole, options.max_targets) != scan.size:
        raise DnsurveyError(f"scan {scan.id} has {scan.size:,} targets, which --max-targets cannot change")
    return Plan(
        **{name: getattr(scan, name) for name in ("zone", "port", "seed", "shard", "shards", "key")},
        **{name: getattr(scan, name) for name in ("survey", "kind", "again", "source", "vantage")},
        source_address=_source_address(options.source_address or before.get("source_address"), options),
        standing=standing,
        repairs=options.repairs and before.get("repairs", True),
        targets_digest=scan.targets_digest,
        targets=targets,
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


def _sample_share(options: ScanOptions) -> float | None:
    return None if options.sample is None else float(read_share(options.sample, "--sample"))


def _source_address(text: str | None, options: ScanOptions) -> str | None:
    return None if text is None else own_address(text, "--source", may_be_loopback=not options.interface)


def _shard(text: str) -> tuple[int, int]:
    shard, _, shards = text.partition("/")
    if not (shard.isdecimal() and shards.isdecimal() and 1 <= int(shard) <= int(shards) < 2**31):
        raise DnsurveyError(f"--shard {quoted(text)}: write K/N, with K from 1 to N")
    return int(shard), int(shards)


def _limited(size: int, limit: str | None) -> int:
    amount = size if limit is None else read_amount(limit, "--max-targets")
    return min(size, max(1, math.floor(size * amount)) if isinstance(amount, Fraction) else amount)
