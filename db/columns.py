"""Reads millions of rows into data frames without making a Python object for each value."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import polars as pl
from sqlalchemy import Connection, Table, func, select

from ..base.errors import DnsurveyError
from .store import driver_of

CHUNK = 250_000
_READERS = 2
_WORD_BITS = 63
_END, _NO_SEPARATOR = "\x1e", "\x1f"
_UNSIGNED = ((1, pl.Boolean), (8, pl.UInt8), (16, pl.UInt16), (32, pl.UInt32), (64, pl.UInt64))


class Bits(NamedTuple):
    """A number of this width. One that is NULL, negative or wider is an error. One bit is read as a Boolean."""

    sql: str
    width: int
    always_fits: bool = False  # by its very form, which saves checking it

    @classmethod
    def lowest(cls, sql: str, width: int) -> "Bits":
        """Only so many bits of a number that may have more."""
        return cls(f"({sql}) & {2**width - 1}", width, always_fits=True)

    @classmethod
    def flag(cls, sql: str) -> "Bits":
        """Whether a condition holds."""
        return cls(f"({sql}) IS TRUE", 1, always_fits=True)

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
    count, *texts = driver_of(connection).execute(f"SELECT count(*), {joined} FROM {source}").fetchone()
    received = [_parsed(text, name, kind) for text, (name, (_, kind)) in zip(texts, sent.items(), strict=True)]
    if any(len(column) != count for column in received):  # SQLite left out a NULL
        raise _misfit(connection, columns, source)
    return pl.DataFrame(received).lazy().select(**unpacked).collect()


def _parsed(text: bytes | None, name: str, kind: type[pl.DataType]) -> pl.Series:
    if text is None:
        return pl.Series(name, dtype=kind)
    text += _END.encode()  # or an empty last value would be lost
    return pl.read_csv(
        text, has_header=False, schema={name: kind}, separator=_NO_SEPARATOR, eol_char=_END, quote_char=None
    ).to_series()


def _packed(columns: Columns) -> tuple[dict[str, tuple[str, type[pl.DataType]]], dict[str, pl.Expr]]:
    """The columns that SQLite is to send, and how to get each wanted one out of them."""
    sent: dict[str, tuple[str, type[pl.DataType]]] = {}
    unpacked: dict[str, pl.Expr] = {}
    words: list[list[Bits]] = []
    for name, column in columns.items():
        if not isinstance(column, Bits):
            sent[name], unpacked[name] = column, pl.col(name)
            continue
        place = next((n for n, word in enumerate(words) if _width(word) + column.width <= _WORD_BITS), len(words))
        words += [[]] * (place == len(words))
        unpacked[name] = (pl.col(f"word {place}") // 2 ** _width(words[place]) % 2**column.width).cast(column.kind)
        words[place].append(column)
    return sent | {f"word {place}": (_word(word), pl.UInt64) for place, word in enumerate(words)}, unpacked


def _width(fields: Sequence[Bits]) -> int:
    return sum(field.width for field in fields)


def _word(fields: Sequence[Bits]) -> str:
    """The fields side by side, the first lowest; NULL if one does not fit."""
    shifted = [f"(({field.sql}) << {_width(fields[:place])})" for place, field in enumerate(fields) if place]
    word = " | ".join([f"({fields[0].sql})", *shifted])
    excess = " OR ".join(f"({field.sql}) >> {field.width}" for field in fields if not field.always_fits)
    return f"CASE WHEN {excess} THEN NULL ELSE {word} END" if excess else word


def _misfit(connection: Connection, columns: Columns, source: str) -> DnsurveyError:
    values = {name: _word([column]) if isinstance(column, Bits) else column[0] for name, column in columns.items()}
    missing = ", ".join(f"count(*) - count({sql})" for sql in values.values())
    counts = driver_of(connection).execute(f"SELECT {missing} FROM {source}").fetchone()
    misfits = ", ".join(f"{name} in {count:,} row(s)" for name, count in zip(values, counts, strict=True) if count)
    return DnsurveyError(f"table {source.split()[0]} of the database has values that are out of range: {misfits}")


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
