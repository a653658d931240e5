"""What `scan` says of its replies and its misses when it ends. It needs no log of the probe server."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import polars as pl
from sqlalchemy import select

from ...db.replies import best_replies, count_replies, read_repeats, read_replies
from ...db.schema.scans import scans
from ...db.store import Database
from ...protocol.outcomes import Reply
from ..views.cautions import Caution
from .recall import Recall, read_recall, recall_cautions


@dataclass(frozen=True)
class ScanFindings:
    replies: dict[str, int]  # each target once, under its best reply; the rest are duplicates
    recall: Recall | None

    @property
    def cautions(self) -> list[Caution]:
        return list(recall_cautions(self.recall, "The scan"))

    def to_json(self) -> dict[str, Any]:
        recall = self.recall and asdict(self.recall.share)
        return {"replies": self.replies, "recall": recall, "cautions": list(map(asdict, self.cautions))}


def scan_findings(db: Path, scan_id: int) -> ScanFindings:
    with Database(db) as database, database.read() as connection:
        scan = connection.execute(select(scans).where(scans.c.id == scan_id)).one()
        received = pl.concat(read_replies(connection, scan))
        counts = {outcome.name.lower(): 0 for outcome in Reply} | count_replies(received, best_replies(received))
        counts["duplicate"] += int(read_repeats(connection, scan)["packets"].sum())
        return ScanFindings(counts, read_recall(connection, [scan]))
