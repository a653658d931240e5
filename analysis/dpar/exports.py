"""The captures' table in `export`."""

import polars as pl
from sqlalchemy import Connection

from ...db.frames import Frames, dotted
from ...db.schema.captures import TRANSPORTS
from ...protocol.dpar import FAMILIES, IPV4
from .clients import address_text, client_days, per_client
from .selection import Selection, choose


def export_clients(connection: Connection) -> Frames:
    """One row for each client's address, with its queries over each transport."""
    tallies = choose(connection, Selection()).tallies
    for family in FAMILIES.values():
        for rows in client_days(connection, tallies, family):
            frame = per_client(rows).sort("high", "low")
            if family is IPV4:
                address = frame.select(dotted("high")).to_series()
            else:
                address = pl.Series(
                    [address_text(family, *pair) for pair in frame["high", "low"].iter_rows()], dtype=pl.String
                )
            yield frame.select(address.alias("address"), *TRANSPORTS)
