"""A channels round's tables in `export`."""

import polars as pl
from sqlalchemy import Connection

from ...db.frames import Frames
from ...db.rounds import all_rounds, chosen_round
from .verdicts import PROBED, domain_verdicts, server_rows


def export_domains(connection: Connection, round_id: int | None = None) -> Frames:
    """One row for each domain of the round, with its verdicts."""
    frame = domain_verdicts(connection, chosen_round(all_rounds(connection), round_id))
    first = ("rank", pl.col("name").alias("domain"), *PROBED)
    yield frame.select(*first, pl.exclude("rank", "name", "has_a", "provider", *PROBED))


def export_servers(connection: Connection, round_id: int | None = None) -> Frames:
    """One row for each domain and server address of the round."""
    chosen = chosen_round(all_rounds(connection), round_id)
    addresses = pl.col("answer").str.extract_all(r"\S+")
    alias = pl.col("alias").replace("", None)
    yield server_rows(connection, chosen.id if chosen else 0).with_columns(addresses, alias).rename({"name": "domain"})
