"""Which round of channel measurements is meant."""

from typing import Any

from sqlalchemy import Connection, Row, select

from ..base.errors import DnsurveyError
from .schema.channels import rounds


def all_rounds(connection: Connection) -> list[Row[Any]]:
    return list(connection.execute(select(rounds).order_by(rounds.c.started, rounds.c.uuid)))


def chosen_round(known: list[Row[Any]], round_id: int | None) -> Row[Any] | None:
    """By default the latest that is complete: one still running holds the top ranks alone."""
    if round_id is None:
        return max(known, key=lambda row: (row.done >= row.size, row.started), default=None)
    for row in known:
        if row.id == round_id:
            return row
    raise DnsurveyError(
        f"there is no round {round_id}; the database has: {', '.join(str(r.id) for r in known) or 'none'}"
    )
