"""Whether a survey's name was given to a later look too, so that its count is a union over time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row

from .runs import runs_of
from .surveys import RETRIES, Survey
from .targets import Targets

LONGEST_BREAK = 3 * 86400  # between one scan of a survey and the next


class NamedScan(NamedTuple):
    """A scan, stored or planned."""

    scan: Any  # with seed, shard, shards, size and vantage
    targets: Targets
    started: float
    ended: float
    is_finished: bool


def looks_of(connection: Connection, scans: Sequence[Row[Any]]) -> list[NamedScan]:
    return [
        NamedScan(
            scan,
            Targets.read(connection, scan.id),
            scan.started,
            max((run.updated for run in runs_of(connection, scan.id)), default=scan.started),
            scan.position >= scan.size,
        )
        for scan in scans
    ]


def is_later_look(earlier: Sequence[NamedScan], look: NamedScan, is_retry: bool) -> bool:
    """It comes after a long break or, unless it is a retry, repeats a finished scan from the same place."""
    is_late = bool(earlier) and look.started - max(other.ended for other in earlier) > LONGEST_BREAK
    return is_late or any(_repeats(other, look) for other in earlier if other.is_finished and not is_retry)


def _repeats(earlier: NamedScan, look: NamedScan) -> bool:
    one, other = earlier.scan, look.scan
    if one.vantage != other.vantage or not earlier.targets.allowed & look.targets.allowed:
        return False
    if (one.seed, one.shards) == (other.seed, other.shards):
        return one.shard == other.shard
    return not earlier.targets.sample and one.size >= earlier.targets.total // one.shards


def is_reused(connection: Connection, survey: Survey) -> bool:
    looks = looks_of(connection, survey.scans) if len(survey.scans) > 1 else []
    return any(is_later_look(looks[:n], look, look.scan.again in RETRIES) for n, look in enumerate(looks))
