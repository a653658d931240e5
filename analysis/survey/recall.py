"""The share of open resolvers that a survey found, from what its scans stored of each block."""

import math
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, select

from ...db.runs import runs_of
from ...db.scans import journal_of
from ...db.schema.arrivals import arrivals
from ...db.schema.runs import runs
from ...db.schema.scans import blocks, replies
from ...db.surveys import RETRIES, survey_names
from ...protocol.recall import SILENT, Bounded, MissTally, is_notable, misses, recall
from ..views.cautions import Caution
from ..views.intervals import Interval
from ..views.sections import counted, percent, with_interval

_NAMED = 3  # upstreams


@dataclass(frozen=True)
class Recall:
    share: Interval
    missed: Bounded  # open resolvers, beside those found
    upstreams: dict[str, float]  # those behind which more than their share was missed, with how many
    is_notable: bool
    is_shunned: bool
    repair: str  # the command that would find the rest

    @property
    def text(self) -> str:
        share = with_interval(self.share.value, self.share)
        return f"Recall: it found {share} of the open resolvers among its targets."


def read_recall(connection: Connection, scans: Sequence[Row[Any]]) -> Recall | None:
    """None where it was not measured: nothing was found, or a scan is from before rechecks."""
    found, latest = 0, list[tuple[Row[Any], Row[Any], list[MissTally]]]()
    for scan in scans:
        own = journal_of(connection, blocks, scan.id)
        if scan.position and not any("repairs" in run.parameters for run in runs_of(connection, scan.id)):
            return None
        found += (new := sum(block.found for block in own))
        if _is_retry(scan, latest):
            if not new:  # it has no measure of its own, so the earlier one stands
                continue
            latest = [(of, block, _not_retried(tallies, scan, of)) for of, block, tallies in latest]
        latest += [(scan, block, [MissTally(*tally) for tally in block.tallies]) for block in own]
    if not found:
        return None
    missed = misses(tally for _, _, tallies in latest for tally in tallies)
    standing = [(scan, block) for scan, block, tallies in latest if tallies]
    return Recall(
        Interval(*recall(found, missed)),
        missed,
        _upstreams(connection, standing),
        is_notable(recall(found, missed), any(block.calm_rate for _, block in standing)),
        any(block.is_shunned for _, block in standing),
        _repair_command(connection, standing) if standing else "",
    )


def _is_retry(scan: Row[Any], earlier: Sequence[tuple[Row[Any], Row[Any], list[MissTally]]]) -> bool:
    return scan.again in RETRIES and bool(earlier)


def _not_retried(tallies: list[MissTally], retry: Row[Any], scan: Row[Any]) -> list[MissTally]:
    """A retry that asked them all again takes over the failures of the survey that it mends."""
    if retry.position < retry.size or scan.survey not in (None, retry.survey):
        return tallies
    return [tally for tally in tallies if retry.again == "silent" and tally.group != SILENT]


def _upstreams(connection: Connection, standing: Sequence[tuple[Row[Any], Row[Any]]]) -> dict[str, float]:
    missed = Counter[tuple[int, int]]()
    for scan, block in standing:
        missed.update({(scan.id, mark): count for mark, count in block.upstreams})
    named = Counter[str]()
    for (scan_id, mark), count in missed.most_common(_NAMED):
        named[_address_of(connection, scan_id, mark) or "an upstream that is not in the log"] += count
    return dict(named.most_common())


def _address_of(connection: Connection, scan_id: int, mark: int) -> str | None:
    """A reply shows its first requester's mark. Where that was the only one, the same requester got the answer."""
    own = select(replies.c.target, replies.c.challenge).join(runs).where(runs.c.scan_id == scan_id)
    if not (reply := connection.execute(own.where(replies.c.upstream == mark).limit(1)).first()):
        return None
    steps = connection.execute(select(arrivals).where(arrivals.c.target == reply.target)).all()
    issuers, step = {row.issued: row for row in steps}, None
    while row := issuers.pop(step.asked if step else reply.challenge, None):
        step = row
        if step.asked is None:
            return step.source
    return None


def _repair_command(connection: Connection, standing: Sequence[tuple[Row[Any], Row[Any]]]) -> str:
    scan = standing[-1][0]
    before = runs_of(connection, scan.id)[-1].parameters
    rates = [block.calm_rate for _, block in standing if block.calm_rate] or [(before["rate"] or 1000) / 4]
    db = connection.exec_driver_sql("SELECT file FROM pragma_database_list WHERE name = 'main'").scalar_one()
    words = ["dnsurvey", "scan", "--zone", scan.zone, "--again", "failed", "--from", survey_names(connection)[scan.id]]
    words += ["--rate", f"{max(1, math.floor(min(rates)))}", *["--allow-reserved"] * before["allow_reserved"]]
    path = Path(db).relative_to(Path.cwd()) if Path(db).is_relative_to(Path.cwd()) else db
    return shlex.join([*words, "--db", str(path)])


def could_explain(of_survey: Recall | None, stayed: int, absent: int) -> Interval | None:
    """Of the `absent`, which only another survey found, how many this one may just have missed."""
    if not of_survey:
        return None
    shares = (of_survey.share.value, of_survey.share.high, of_survey.share.low)
    return Interval(*(min(absent, round(stayed * (1 - share) / share)) for share in shares))


def recall_cautions(found: Recall | None, survey: str = "The survey") -> Iterator[Caution]:
    if found and found.is_notable:
        low, value, high = (round(count) for count in (found.missed.low, found.missed.value, found.missed.high))
        yield Caution(
            "missed_resolvers",
            f"{survey} missed about {counted(value, 'open resolver')} ({low:,} to {max(value, high):,}), or "
            f"{percent(1 - found.share.value)}.\nTo find them: {found.repair}",
        )
        if found.upstreams:
            behind = ", ".join(f"about {count:,.0f} behind {name}" for name, count in found.upstreams.items())
            text = "The misses fall mostly on a few upstreams, so the shares of kinds, pools and operators are biased."
            yield Caution("biased_by_upstream", f"{text}\nIt missed {behind}.")
    if found and found.is_shunned:
        yield Caution(
            "shunned",
            f"{survey} ended while an upstream that had answered was turning every question away. It may have missed "
            f"more than its recall says.\nOnce that has passed: {found.repair}",
        )
