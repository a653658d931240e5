"""What `scan --again` and `profile` take from an earlier survey: targets, their upstreams, and opt-outs."""

import logging
from collections.abc import Sequence
from itertools import dropwhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray
from sqlalchemy import Connection, Row, select

from ...base.errors import DnsurveyError
from ...db.frames import frames_of
from ...db.probed import ScanOrder
from ...db.replies import best_replies, read_replies
from ...db.runs import runs_of
from ...db.scans import opt_outs_of
from ...db.schema.runs import runs
from ...db.schema.scans import replies
from ...db.surveys import Survey, all_scans, all_surveys
from ...inputs import columns
from ...protocol.address_set import AddressSet
from ...protocol.outcomes import MOST_COPIES, Reply
from .events import NO_UPSTREAM, UpstreamsOf

log = logging.getLogger(__name__)

MOST_LISTED = 50_000_000  # a part of a range is stored address by address


class EarlierOptOuts(NamedTuple):
    blocked: AddressSet
    lists: list[Path]


def targets_again(connection: Connection, source: Survey, again: str | None) -> AddressSet:
    """Without `again`, those of a profile. Only a new look at the open resolvers includes those that repeat a reply."""
    received = [pl.concat(read_replies(connection, scan)) for scan in source.scans]
    best, which = best_replies(pl.concat(received)), again or "found"
    addresses = (best if which == "silent" else best.filter(pl.col("outcome") == Reply.ANSWER))["target"].to_numpy()
    replied = AddressSet.of_each(addresses)
    targets = replied if which == "found" else _passed(connection, source) - replied
    if again != "found" and (spared := targets & AddressSet.union(map(_repeaters, received))):
        log.info("%s targets that repeat their reply are left out", f"{len(spared):,}")
        targets -= spared
    sought = "open resolver" if which == "found" else f"{which} target"
    if not targets:
        raise DnsurveyError(f"survey {source.name} has no {sought}")
    log.info("survey %s has %s %ss", source.name, f"{len(targets):,}", sought)
    return targets


def _repeaters(received: pl.DataFrame) -> AddressSet:
    copies = received.filter(pl.col("outcome") < Reply.OTHER_SCAN).group_by("target", "attempt").len()
    return AddressSet.of_each(copies.filter(pl.col("len") > MOST_COPIES)["target"].to_numpy())


def _passed(connection: Connection, source: Survey) -> AddressSet:
    """The targets whose turn has come."""
    orders = [ScanOrder(connection, scan) for scan in source.first_tries]
    parts = []
    for order in orders:
        scan = order.scan
        fellows = [o.scan for o in orders if o.identity == order.identity]
        done = {other.shard: other.position for other in fellows if other.shards == scan.shards}
        if sum(done.values()) == order.targets.total and not scan.sample:
            parts.append(order.allowed)
        elif scan.position > MOST_LISTED:
            raise DnsurveyError(f"--again needs a whole survey, or a part of at most {MOST_LISTED:,} targets")
        else:
            addresses = order.permutation.addresses(0, scan.position)
            parts.append(AddressSet.of_each(addresses) & order.allowed)
    return AddressSet.union(parts)


def opt_outs_since(connection: Connection, source: Survey) -> EarlierOptOuts:
    """What the survey, and any scan since, was told to leave alone."""
    since = list(dropwhile(lambda scan: scan.id != source.scans[0].id, all_scans(connection)))
    blocked = AddressSet.union(opt_outs_of(connection, scan.id) for scan in since)
    return EarlierOptOuts(blocked, lists_of([run for scan in since for run in runs_of(connection, scan.id)]))


def lists_of(earlier: Sequence[Row[Any]]) -> list[Path]:
    """The blocklists of these runs, which will be read with the --column that they had."""
    for run in reversed(earlier):
        columns.restore(run.parameters.get("columns", {}))
    return list(map(Path, dict.fromkeys(path for run in earlier for path in run.parameters["blocklists"])))


def upstreams_in(connection: Connection, survey: str | None) -> UpstreamsOf:
    """As the survey's replies show them. Resolvers whose upstream is not known share one pace."""
    own = [scan.id for found in all_surveys(connection) if found.name == survey for scan in found.scans]
    rows = select(replies.c.target, replies.c.upstream).join(runs).where(runs.c.scan_id.in_(own))
    known = pl.concat(frames_of(connection, rows.where(replies.c.upstream >= 0))).unique("target").sort("target")
    targets, marks = known["target"].to_numpy().astype(np.uint32), np.append(known["upstream"].to_numpy(), NO_UPSTREAM)

    def upstreams_of(addresses: NDArray[np.uint32]) -> list[int]:
        places = targets.searchsorted(addresses)
        return np.where(targets.searchsorted(addresses, "right") > places, marks[places], NO_UPSTREAM).tolist()

    return upstreams_of
