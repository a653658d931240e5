"""Compares two files' copies of one run's log, once rows have been removed from either.

A row's id differs by file, so rows are known by their content. Only the minutes that differ are read row by row.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from sqlalchemy import Connection, Table

from .columns import CHUNK, Bits, Columns, last_id, read_columns

# What `forget` may blank says nothing of which row it is. A reply of no target is deleted instead.
_BLANKED = {
    ("arrivals", "client_subnet"): "NULL",
    ("replies", "payload"): "NULL",
    ("replies", "source"): "CASE WHEN target IS NULL THEN source END",
}
_PLACE = {"id": Bits("id", 63), "microsecond": Bits("CAST(time * 1e6 AS INTEGER)", 63)}
_MINUTE = 60_000_000


class LogCopy(NamedTuple):
    connection: Connection
    table: Table
    where: str  # which of its rows

    def minutes(self) -> pl.DataFrame:
        """For each minute, its rows' count, the sum of their times within it, and their first and last id."""
        within = (pl.col("microsecond") % _MINUTE).sum()
        parts = [
            rows.group_by("minute").agg(count=pl.len(), sum=within, first=pl.min("id"), last=pl.max("id"))
            for rows in self._read(_PLACE, range(last_id(self.connection, self.table) + 1))
        ]
        return pl.concat(parts).group_by("minute").agg(pl.sum("count", "sum"), pl.min("first"), pl.max("last"))

    def rows(self, minutes: pl.DataFrame) -> pl.DataFrame:
        """Of these minutes, each row's id, a hash of its content, and how many equal rows came before it."""
        names = [column.name for column in self.table.c if column.name not in ("id", "run_id")]
        content = " || ',' || ".join(f"quote({_BLANKED.get((self.table.name, name), name)})" for name in names)
        spans = _ranges(minutes["first"], minutes["last"] + 1) or [range(0)]
        found = pl.concat(
            rows.join(minutes, on="minute", how="semi").select("id", pl.col("content").hash())
            for ids in spans
            for rows in self._read(_PLACE | {"content": (content, pl.String)}, ids)
        )
        return found.sort("id").with_columns(repeat=pl.int_range(pl.len()).over("content"))

    def _read(self, columns: Columns, ids: range) -> Iterator[pl.DataFrame]:
        for start in ids[::CHUNK] or [ids.stop]:
            source = f"{self.table.name} WHERE id >= {start} AND id < {min(start + CHUNK, ids.stop)} AND {self.where}"
            yield read_columns(self.connection, columns, source).with_columns(minute=pl.col("microsecond") // _MINUTE)


class Surplus(NamedTuple):
    """The ids of the rows that only one copy has."""

    earlier: list[range]  # than a row that both have
    later: list[range]


def surpluses(one: LogCopy, other: LogCopy) -> tuple[Surplus, Surplus]:
    copies = one, other
    minutes = [copy.minutes() for copy in copies]
    equal = minutes[0].join(minutes[1], on=["minute", "count", "sum"], how="semi")
    rows = [copy.rows(own.join(equal, on="minute", how="anti")) for copy, own in zip(copies, minutes, strict=True)]
    found = []
    for own_minutes, own, others in zip(minutes, rows, reversed(rows), strict=True):
        shared = own.join(others, on=["content", "repeat"], how="semi")["id"]
        last_shared = pl.concat([shared, own_minutes.join(equal, on="minute", how="semi")["last"]]).max() or 0
        ids = own.join(others, on=["content", "repeat"], how="anti")["id"]
        earlier, later = ids.filter(ids < last_shared), ids.filter(ids > last_shared)
        found.append(Surplus(_ranges(earlier, earlier + 1), _ranges(later, later + 1)))
    return found[0], found[1]


def _ranges(starts: pl.Series, stops: pl.Series) -> list[range]:
    """In order, and joined where they touch."""
    if starts.is_empty():
        return []
    order = starts.arg_sort()
    firsts, ends = starts.gather(order).to_numpy(), stops.gather(order).cum_max().to_numpy()
    begins = np.concatenate([[True], firsts[1:] > ends[:-1]])
    return list(map(range, firsts[begins].tolist(), ends[np.roll(begins, -1)].tolist()))
