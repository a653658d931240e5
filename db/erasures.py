"""What `forget` has removed, for the reports to say."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import Connection, select

from .schema.runs import erasures

SURVEY_TABLES = ("scans", "targets", "replies", "arrivals", "questions")


@dataclass(frozen=True)
class Erased:
    times: int
    rows: dict[str, int]

    def __str__(self) -> str:
        rows = ", ".join(f"{count:,} {table}" for table, count in self.rows.items())
        return f"Data was removed from this database with `forget`, {self.times:,} time(s): {rows}."


def erased_from(connection: Connection, tables: Collection[str]) -> Erased | None:
    """None if nothing was removed from these tables."""
    stored = connection.execute(select(erasures.c.rows)).scalars()
    own = [counts for rows in stored if (counts := Counter({t: n for t, n in rows.items() if t in tables}))]
    return Erased(len(own), dict(sum(own, Counter()))) if own else None
