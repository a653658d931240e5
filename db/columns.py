"""Reads millions of rows into data frames without making a Python object for each value."""

from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import polars as pl
from sqlalchemy import Connection, Table, func, select

from .store import driver_of

CHUNK = 250_000
_READERS = 2
_WORD_BITS = 63
_END, _NO_SEPARATOR = "\x1e", "\x1f"
_UNSIGNED = ((1, pl.Boolean), (8, pl.UInt8), (16, pl.UInt16), (32, pl.UInt32), (64, pl.UInt64))


class Bits(NamedTuple):
    """A number that is never NULL, negative or wider than this. One bit is read as a Boolean."""

    sql: str
    width: int

    @property
    def kind(self) -> type[pl.DataType]:
        return next(kind for width, kind in _UNSIGNED if self.width <= width)


# By name: Bits, or an SQL expression that is never NULL and holds no control character, with its type.
Columns = Mapping[str, Bits | tuple[str, type[pl.DataType]]]


def read_columns(connection: Connection, columns: Columns, source: str) -> pl.DataFrame:
    """The named columns of `source`, which is all of a query after FROM.

    Two tricks make it quick, and both stay in here. SQLite joins each column into one text, which Polars parses five
    times faster than rows are fetched. And since SQLite's cost is by the column, narrow numbers travel together.
    """
    sent, unpacked = _packed(columns)
    joined = ", ".join(f"CAST(group_concat({sql}, '{_END}') AS BLOB)" for sql, _ in sent.values())
    texts = driver_of(connection).execute(f"SELECT {joined} FROM {source}").fetchone()
    return (
        pl.DataFrame(
            pl.read_csv(
                text, has_header=False, schema={name: kind}, separator=_NO_SEPARATOR, eol_char=_END, quote_char=None
            ).to_series()
            if text
            else pl.Series(name, dtype=kind)
            for text, (name, (_, kind)) in zip(texts, sent.items(), strict=True)
        )
        .lazy()
        .select(**unpacked)
        .collect()
    )


def _packed(columns: Columns) -> tuple[dict[str, tuple[str, type[pl.DataType]]], dict[str, pl.Expr]]:
    """The columns that SQLite is to send, and how to get each wanted one out of them."""
    sent: dict[str, tuple[str, type[pl.DataType]]] = {}
    unpacked: dict[str, pl.Expr] = {}
    used: dict[str, int] = {}
    for name, column in columns.items():
        if not isinstance(column, Bits):
            sent[name], unpacked[name] = column, pl.col(name)
            continue
        word = next((word for word, bits in used.items() if bits + column.width <= _WORD_BITS), f"word {len(used)}")
        shift = used.get(word, 0)
        sent[word] = (f"{sent[word][0]} | (({column.sql}) << {shift})" if shift else f"({column.sql})", pl.UInt64)
        unpacked[name] = (pl.col(word) // 2**shift % 2**column.width).cast(column.kind)
        used[word] = shift + column.width
    return sent, unpacked


def schema_of(columns: Mapping[str, Bits]) -> dict[str, type[pl.DataType]]:
    return {name: column.kind for name, column in columns.items()}


def last_id(connection: Connection, table: Table) -> int:
    return connection.execute(select(func.max(table.c.id))).scalar() or 0


def read_chunks(
    connection: Connection, table: Table, columns: Columns, where: str, ids: range | None = None
) -> Iterator[pl.DataFrame]:
    """The matching rows of a log in the order they were stored, CHUNK ids at a time; at least one frame.

    They are read ahead on other connections. A log only grows, so those see the caller's snapshot too.
    """
    wanted = range(last_id(connection, table) + 1) if ids is None else ids

    def read(start: int) -> pl.DataFrame:
        span = f"id >= {start} AND id < {min(start + CHUNK, wanted.stop)}"
        with connection.engine.connect() as own:
            return read_columns(own, columns, f"{table.name} WHERE {span} AND {where}")

    with ThreadPoolExecutor(_READERS) as readers:
        ahead: deque[Future[pl.DataFrame]] = deque()
        for start in wanted[::CHUNK] or [wanted.stop]:
            ahead.append(readers.submit(read, start))
            if len(ahead) > _READERS:
                yield ahead.popleft().result()
        yield from (chunk.result() for chunk in ahead)
