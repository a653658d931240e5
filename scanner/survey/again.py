"""The targets of `scan --again`: those that an earlier survey found open, or that gave it no reply."""

import logging
from pathlib import Path
from typing import NamedTuple

import polars as pl
from sqlalchemy import Connection, select

from ...base.errors import DnsurveyError
from ...db.probed import ScanOrder
from ...db.replies import best_replies, read_replies
from ...db.runs import runs_of
from ...db.scans import opt_outs_of
from ...db.schema.scans import scans
from ...db.surveys import Survey
from ...protocol.address_set import AddressSet
from ...protocol.outcomes import Reply

log = logging.getLogger(__name__)

MOST_LISTED = 50_000_000  # a part of a range is stored address by address


class EarlierOptOuts(NamedTuple):
    blocked: AddressSet
    lists: list[Path]


def targets_again(connection: Connection, source: Survey, which: str) -> AddressSet:
    received = [frame for scan in source.scans for frame in read_replies(connection, scan)]
    best = best_replies(pl.concat(received))
    addresses = (best.filter(pl.col("outcome") == Reply.ANSWER) if which != "silent" else best)["target"].to_numpy()
    replied = AddressSet(addresses, addresses)
    targets = replied if which != "silent" else _passed(connection, source) - replied
    sought = "silent target" if which == "silent" else "open resolver"
    if not targets:
        raise DnsurveyError(f"survey {source.name} has no {sought}")
    log.info("survey %s has %s %ss", source.name, f"{len(targets):,}", sought)
    return targets


def _passed(connection: Connection, source: Survey) -> AddressSet:
    """The targets whose turn has come."""
    orders = [ScanOrder(connection, scan) for scan in source.first_tries]
    parts = []
    for order in orders:
        scan = order.scan
        fellows = [o.scan for o in orders if (o.scan.allowed_digest, o.scan.seed) == (scan.allowed_digest, scan.seed)]
        done = {other.shard: other.position for other in fellows if other.shards == scan.shards}
        if sum(done.values()) == order.targets.total:
            parts.append(order.allowed)
        elif scan.position > MOST_LISTED:
            raise DnsurveyError(f"--again silent needs a whole survey, or a part of at most {MOST_LISTED:,} targets")
        else:
            addresses = order.permutation.addresses(0, scan.position)
            parts.append(AddressSet(addresses, addresses) & order.allowed)
    return AddressSet.union(parts)


def opt_outs_since(connection: Connection, source: Survey) -> EarlierOptOuts:
    """What the survey, and any scan since, was told to leave alone."""
    since = connection.execute(select(scans).where(scans.c.started >= source.scans[0].started)).all()
    lists = [path for scan in since for run in runs_of(connection, scan.id) for path in run.parameters["blocklists"]]
    blocked = AddressSet.union(opt_outs_of(connection, scan.id) for scan in since)
    return EarlierOptOuts(blocked, list(map(Path, dict.fromkeys(lists))))
