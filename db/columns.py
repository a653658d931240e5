"""Reads millions of rows into data frames without making a Python object for each value."""

from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor

import polars as pl
from sqlalchemy import Connection, Table, func, select

from .store import driver_of

# By name, an SQL expression that is never NULL and holds no comma or tab, and its type.
Columns = Mapping[str, tuple[str, type[pl.DataType]]]

CHUNK = 250_000
_READERS = 2


def read_columns(connection: Connection, columns: Columns, source: str) -> pl.DataFrame:
    """SQLite joins each column into one text, which Polars parses five times faster than rows are fetched."""
    joined = ", ".join(f"CAST(group_concat({sql}) AS BLOB)" for sql, _ in columns.values())
    texts = driver_of(connection).execute(f"SELECT {joined} FROM {source}").fetchone()
    return pl.DataFrame(
        pl.read_csv(
            text, has_header=False, schema={name: kind}, separator="\t", eol_char=",", quote_char=None
        ).to_series()
        if text
        else pl.Series(name, dtype=kind)
        for text, (name, (_, kind)) in zip(texts, columns.items(), strict=True)
    )


def last_id(connection: Connection, table: Table) -> int:
    return connection.execute(select(func.max(table.c.id))).scalar() or 0


def read_chunks(connection: Connection, table: Table, columns: Columns, where: str) -> Iterator[pl.DataFrame]:
    """The matching rows in the order they were stored; at least one frame.

    They are read ahead on other connections. Rows are only ever added, so those see the caller's snapshot too.
    """
    last = last_id(connection, table)

    def read(start: int) -> pl.DataFrame:
        span = f"id BETWEEN {start} AND {min(start + CHUNK - 1, last)}"
        with connection.engine.connect() as own:
            return read_columns(own, columns, f"{table.name} WHERE {span} AND {where}")

    with ThreadPoolExecutor(_READERS) as readers:
        ahead: deque[Future[pl.DataFrame]] = deque()
        for start in range(0, last + 1, CHUNK):
            ahead.append(readers.submit(read, start))
            if len(ahead) > _READERS:
                yield ahead.popleft().result()
        yield from (chunk.result() for chunk in ahead)
