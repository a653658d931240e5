"""Reads the counted clients, a block of addresses at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl
from sqlalchemy import Connection

from ...base.ahead import made_ahead
from ...db.columns import Bits, Columns, read_columns
from ...db.schema.captures import MINUTES_A_DAY, TRANSPORTS
from ...db.store import driver_of
from ...protocol.addresses import Network, unpack
from ...protocol.dpar import IPV4, IPV6, Family, Policy
from .selection import Tally

BLOCK_ROWS = 200_000

_EVERY_ADDRESS = (-(2**63), 2**63 - 1)
_MINUTES = ("first_minute", "last_minute")
_COLUMNS: Columns = {
    "tally_id": Bits("tally_id", 32),
    **{name: Bits(f"coalesce({name}, {MINUTES_A_DAY})", 11) for name in _MINUTES},
    **{name: (name, pl.Int64) for name in ("high", "low", *TRANSPORTS)},
}


def shift_to(family: Family, length: int) -> int:
    """The bits to drop from `high` to leave a prefix of this length."""
    return min(family.bits, 64) - length


def prefix_of(family: Family, length: int) -> pl.Expr:
    """The number of the prefix of this length that holds `high`."""
    return pl.col("high") // 2 ** shift_to(family, length)


def key_of(family: Family) -> list[str]:
    """The columns that tell one client from another. One is much quicker to group by than two."""
    return ["high"] if family is IPV4 else ["high", "low"]


def client_days(
    connection: Connection, tallies: Sequence[Tally], family: Family, span: tuple[int, int] = _EVERY_ADDRESS
) -> Iterator[pl.DataFrame]:
    """The stored rows with `high` within `span`, in blocks of whole bases; at least one frame.

    The columns are source, day, high, low, TRANSPORTS, first_minute and last_minute. A client may have many rows.
    Minutes count from 1970, and are null where the capture had no clock or an earlier release counted it.
    """
    ids = [tally.id for tally in tallies]
    sources = pl.Enum(sorted({tally.source for tally in tallies}))
    labels = pl.DataFrame(tallies, {"tally_id": pl.UInt32, "source": sources, "day": pl.Int32}, orient="row")
    wanted = f"clients WHERE tally_id IN ({', '.join(map(str, ids))}) AND family = {family.version}"
    day = pl.col("day")
    minutes = {
        name: pl.when(day > 0, pl.col(name) < MINUTES_A_DAY).then(day * MINUTES_A_DAY + pl.col(name))
        for name in _MINUTES
    }
    columns = {name: column for name, column in _COLUMNS.items() if family is IPV6 or name != "low"}
    blocks = _blocks(connection, wanted, family, span)
    for rows in made_ahead(
        read_columns(connection, columns, f"{wanted} AND high BETWEEN {a} AND {b}") for a, b in blocks
    ):
        rows = rows if family is IPV6 else rows.with_columns(low=pl.lit(0, pl.Int64))
        yield rows.join(labels, "tally_id").drop("tally_id").with_columns(**minutes)


def _blocks(connection: Connection, wanted: str, family: Family, span: tuple[int, int]) -> Iterator[tuple[int, int]]:
    """Stretches of whole bases, each with at most BLOCK_ROWS rows unless one base has more."""

    def rows_within(start: int, stop: int) -> int:
        rows = f"SELECT 1 FROM {wanted} AND high BETWEEN {start} AND {stop} LIMIT {BLOCK_ROWS + 1}"
        return driver_of(connection).execute(f"SELECT count(*) FROM ({rows})").fetchone()[0]

    start, last = (max(span[0], 0), min(span[1], 2**32 - 1)) if family is IPV4 else span
    base = 2 ** shift_to(family, family.base)
    width = max(base, last - start + 1)
    while start <= last:
        stop = min(last, start + width - 1)
        rows = rows_within(start, stop)
        if rows > BLOCK_ROWS and width > base:
            width //= 2
            continue
        if rows or stop == last:
            yield start, stop
        start, width = stop + 1, width * (2 if rows < BLOCK_ROWS // 2 else 1)


def per_client(rows: pl.DataFrame) -> pl.DataFrame:
    """One row for each client, with its queries over each transport."""
    return rows.group_by("high", "low").agg(pl.col(TRANSPORTS).sum())


def address_text(family: Family, high: int, low: int = 0) -> str:
    """The address that is stored as `high` and `low`."""
    return unpack(
        high.to_bytes(4) if family.version == 4 else high.to_bytes(8, signed=True) + low.to_bytes(8, signed=True)
    )


class ClientCounts(NamedTuple):
    address: str
    udp: int
    cookie: int
    tcp: int

    @property
    def weakest(self) -> Policy:
        """The strictest policy that all its queries obey."""
        return Policy.UDP if self.udp else Policy.COOKIE if self.cookie else Policy.TCP


def clients_in(connection: Connection, tallies: Sequence[Tally], network: Network) -> Iterator[ClientCounts]:
    """In address order. An IPv6 network may be /64 at the longest."""
    family = IPV4 if network.version == 4 else IPV6
    first = int.from_bytes(network.network_address.packed[:8], signed=family is IPV6)
    for rows in client_days(connection, tallies, family, (first, first + 2 ** shift_to(family, network.prefixlen) - 1)):
        for high, low, *counts in per_client(rows).sort("high", "low").select("high", "low", *TRANSPORTS).iter_rows():
            yield ClientCounts(address_text(family, high, low), *counts)
