"""Reads millions of rows into data frames without making a Python object for each value."""

from collections.abc import Iterator, Mapping

import polars as pl
from sqlalchemy import Connection, Table, func, select

from .store import driver_of

# By name, an SQL expression that is never NULL and holds no line break, and its type.
Columns = Mapping[str, tuple[str, type[pl.DataType]]]

CHUNK = 250_000


def read_columns(connection: Connection, columns: Columns, source: str) -> pl.DataFrame:
    """SQLite joins each column into one text, which Polars parses five times faster than rows are fetched."""
    joined = ", ".join(f"CAST(group_concat({sql}, x'0a') AS BLOB)" for sql, _ in columns.values())
    texts = driver_of(connection).execute(f"SELECT {joined} FROM {source}").fetchone()
    return pl.DataFrame(
        pl.read_csv(text, has_header=False, schema={name: kind}, quote_char=None).to_series()
        if text
        else pl.Series(name, dtype=kind)
        for text, (name, (_, kind)) in zip(texts, columns.items(), strict=True)
    )


def last_id(connection: Connection, table: Table) -> int:
    return connection.execute(select(func.max(table.c.id))).scalar() or 0


def read_chunks(connection: Connection, table: Table, columns: Columns, where: str) -> Iterator[pl.DataFrame]:
    """The matching rows in the order they were stored; at least one frame."""
    for start in range(0, last_id(connection, table) + 1, CHUNK):
        span = f"id BETWEEN {start} AND {start + CHUNK - 1}"
        yield read_columns(connection, columns, f"{table.name} WHERE {span} AND {where}")
