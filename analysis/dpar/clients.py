"""Reads the counted clients, a block of addresses at a time."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import polars as pl
from sqlalchemy import Connection, Row, func, select

from ...base.errors import DnsurveyError, InputError, quoted
from ...db.columns import read_columns
from ...db.schema.captures import TRANSPORTS, captures, clients, tallies
from ...db.store import Database
from ...protocol.addresses import Network, unpack
from ...protocol.dpar import IPV4, IPV6, Family, Policy

EVERYTHING = (-(2**63), 2**63 - 1)

# A block holds whole bases: a /7 of IPv4, or a /16 of IPv6.
_BLOCK_BITS = {4: 25, 6: 48}


def chosen_tallies(connection: Connection, excluded: Sequence[str] = ()) -> list[Row[Any]]:
    """The rows of `tallies`, each one run's counts for a source and a day, less the excluded sources."""
    sources = set(connection.execute(select(captures.c.source).distinct()).scalars())
    if unknown := set(excluded) - sources:
        raise DnsurveyError(
            f"there is no source {quoted(min(unknown))}; the database has: {', '.join(sorted(sources))}"
        )
    return list(connection.execute(select(tallies).where(tallies.c.source.not_in(excluded))))


def shift_to(family: Family, length: int) -> int:
    """The bits to drop from `high` to leave a prefix of this length."""
    return min(family.bits, 64) - length


def client_days(
    connection: Connection, chosen: Sequence[Row[Any]], family: Family, span: tuple[int, int] = EVERYTHING
) -> Iterator[pl.DataFrame]:
    """Rows of day, high, low and TRANSPORTS, for `high` within `span`. A client may have many; at least one frame."""
    days = {tally.id: tally.day for tally in chosen}
    columns = {name: (name, pl.Int64) for name in ("tally_id", "high", "low", *TRANSPORTS)}
    wanted = f"clients WHERE tally_id IN ({', '.join(map(str, days))}) AND family = {family.version}"
    lowest = select(func.min(clients.c.high)).where(clients.c.family == family.version)
    start, last = span
    while start <= last:
        ahead = lowest.where(clients.c.high >= start)
        found = (connection.execute(ahead.where(clients.c.tally_id == tally)).scalar() for tally in days)
        start = min((high for high in found if high is not None), default=last)
        stop = min(last, start | (1 << _BLOCK_BITS[family.version]) - 1)
        frame = read_columns(connection, columns, f"{wanted} AND high BETWEEN {start} AND {stop}")
        yield frame.with_columns(day=pl.col("tally_id").replace_strict(days, return_dtype=pl.Int32)).drop("tally_id")
        start = stop + 1


def per_client(rows: pl.DataFrame) -> pl.DataFrame:
    """One row for each client, with its queries over each transport."""
    return rows.group_by("high", "low").agg(pl.col(TRANSPORTS).sum())


def address_text(family: Family, high: int, low: int = 0) -> str:
    """The address that is stored as `high` and `low`."""
    return unpack(
        high.to_bytes(4) if family.version == 4 else high.to_bytes(8, signed=True) + low.to_bytes(8, signed=True)
    )


class Client(NamedTuple):
    address: str
    udp: int
    cookie: int
    tcp: int

    @property
    def weakest(self) -> Policy:
        """The strictest policy that all its queries obey."""
        return Policy.UDP if self.udp else Policy.COOKIE if self.cookie else Policy.TCP


def counted_tallies(database: Database, connection: Connection, excluded: Sequence[str]) -> list[Row[Any]]:
    if not (chosen := chosen_tallies(connection, excluded)):
        raise InputError(database.path, "no queries are counted here; run `dnsurvey dpar ingest` first")
    return chosen


def clients_in(connection: Connection, chosen: Sequence[Row[Any]], network: Network) -> Iterator[Client]:
    """In address order. An IPv6 network may be /64 at the longest."""
    family = IPV4 if network.version == 4 else IPV6
    first = int.from_bytes(network.network_address.packed[:8], signed=family is IPV6)
    for rows in client_days(connection, chosen, family, (first, first + 2 ** shift_to(family, network.prefixlen) - 1)):
        for high, low, *counts in per_client(rows).sort("high", "low").select("high", "low", *TRANSPORTS).iter_rows():
            yield Client(address_text(family, high, low), *counts)
