"""Reads millions of rows into data frames without making a Python object for each value."""

import itertools
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import polars as pl
from sqlalchemy import Connection, Table, func, select

from ..base.errors import DnsurveyError
from .joined_text import END, parsed, spread
from .resting import RestingLog, resting_log
from .store import driver_of

CHUNK = 250_000
LEAST_FOR_PAGES = 50_000  # rows
_READERS, _CHECKED_ROWS = 2, 200
_WORD_BITS = 63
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


class Sparse(NamedTuple):
    """A column of text that is NULL in most rows, which then cost next to nothing."""

    sql: str


# By name: Bits, Sparse, or an SQL expression that is never NULL and holds no control character, with its type.
Columns = Mapping[str, Bits | Sparse | tuple[str, type[pl.DataType]]]
_Word = dict[str, Bits]  # fields that travel in one number, the lowest first


def read_columns(connection: Connection, columns: Columns, source: str) -> pl.DataFrame:
    """The named columns of `source`, which is all of a query after FROM.

    Two tricks make it quick, and both stay in here. SQLite joins each column into one text, which Polars parses five
    times faster than rows are fetched. And since SQLite's cost is by the column, narrow numbers travel together.
    """
    numbers = {name: column for name, column in columns.items() if isinstance(column, Bits)}
    sparse = {name: column.sql for name, column in columns.items() if isinstance(column, Sparse)}
    others = {name: column for name, column in columns.items() if not isinstance(column, Bits | Sparse)}
    words = _packed(numbers | {name: Bits.flag(f"{sql} IS NOT NULL") for name, sql in sparse.items()})
    wanted = [*(_sql_of(word) for word in words), *(sql for sql, _ in others.values()), *sparse.values()]
    joined = ", ".join(f"CAST(group_concat({sql}, '{END}') AS BLOB)" for sql in wanted)
    count, *texts = driver_of(connection).execute(f"SELECT count(*), {joined} FROM {source}").fetchone()
    found: dict[str, pl.Series] = {}
    for word in words:
        if (fields := _unpacked(texts.pop(0), word, count)) is None:
            raise _misfit(connection, numbers, source)
        found |= fields.to_dict()
    found |= {name: parsed(texts.pop(0), name, kind) for name, (_, kind) in others.items()}
    found |= {name: spread(texts.pop(0), found[name]) for name in sparse}
    return pl.DataFrame(found[name] for name in columns)


def _packed(numbers: Mapping[str, Bits]) -> list[_Word]:
    """Each word ends in its widest field that may not fit."""
    words: list[_Word] = []
    for name, field in numbers.items():
        if (word := next((word for word in words if _width(word) + field.width <= _WORD_BITS), None)) is None:
            words.append(word := {})
        word[name] = field
    return [dict(sorted(word.items(), key=lambda item: 0 if item[1].always_fits else item[1].width)) for word in words]


def _width(word: _Word) -> int:
    return sum(field.width for field in word.values())


def _shifts(word: _Word) -> list[int]:
    return [0, *itertools.accumulate(field.width for field in word.values())][:-1]


def _sql_of(word: _Word) -> str:
    """NULL if a lower field does not fit. The highest needs no test: the sum then is negative, too wide or a float."""
    *lower, _ = word.values()
    terms = [
        f"({field.sql}) * {2**shift}" if shift else f"({field.sql})"
        for field, shift in zip(word.values(), _shifts(word), strict=True)
    ]
    excess = " OR ".join(f"({field.sql}) >> {field.width}" for field in lower if not field.always_fits)
    return f"CASE WHEN {excess} THEN NULL ELSE {' + '.join(terms)} END" if excess else " + ".join(terms)


def _unpacked(text: bytes | None, word: _Word, count: int) -> pl.DataFrame | None:
    """None if a field did not fit."""
    try:
        packed = parsed(text, "word", pl.UInt64)
    except pl.exceptions.ComputeError:
        return None
    if len(packed) != count or (packed >= 2 ** _width(word)).any():  # SQLite leaves a NULL out
        return None
    return packed.to_frame().select(
        (pl.col("word") // 2**shift % 2**field.width).cast(field.kind).alias(name)
        for (name, field), shift in zip(word.items(), _shifts(word), strict=True)
    )


def _misfit(connection: Connection, numbers: Mapping[str, Bits], source: str) -> DnsurveyError:
    tests = [f"total(typeof({field.sql}) != 'integer' OR ({field.sql}) >> {field.width})" for field in numbers.values()]
    counts = driver_of(connection).execute(f"SELECT {', '.join(tests)} FROM {source}").fetchone()
    misfits = ", ".join(f"{name} in {count:,.0f} row(s)" for name, count in zip(numbers, counts, strict=True) if count)
    return DnsurveyError(f"table {source.split()[0]} of the database has values that are out of range: {misfits}")


def schema_of(columns: Mapping[str, Bits]) -> dict[str, type[pl.DataType]]:
    return {name: column.kind for name, column in columns.items()}


def last_id(connection: Connection, table: Table) -> int:
    return connection.execute(select(func.max(table.c.id))).scalar() or 0


def _from_pages(log: RestingLog, columns: Columns, where: str, ids: range) -> pl.DataFrame | None:
    """None also if a number does not fit, for which `read_columns` has the words."""
    if (rows := log.read({name: column[0] for name, column in columns.items()}, where, ids)) is None:
        return None
    numbers = {name: column for name, column in columns.items() if isinstance(column, Bits)}
    for name, field in numbers.items():
        values = rows[name] if rows[name].dtype.is_integer() else rows[name].cast(pl.Int8, strict=False)
        if values.has_nulls() or rows[name].dtype.is_float() or not values.is_between(0, 2**field.width - 1).all():
            return None
    return rows.cast({name: field.kind for name, field in numbers.items()})


def read_chunks(
    connection: Connection, table: Table, columns: Columns, where: str, ids: range | None = None
) -> Iterator[pl.DataFrame]:
    """The matching rows of a log in the order they were stored, CHUNK ids at a time; at least one frame.

    They are read ahead on other connections. A log only grows, so those see the caller's snapshot too. A large log is
    read faster if the expressions keep to what Polars' SQL knows: BIGINT, comparisons for truth, and no shifts.
    """
    wanted = range(last_id(connection, table) + 1) if ids is None else ids
    resting = resting_log(connection, table.name) if len(wanted) >= LEAST_FOR_PAGES else None

    def by_sql(ids: range) -> pl.DataFrame:
        with connection.engine.connect() as own:
            return read_columns(own, columns, f"{table.name} WHERE id >= {ids.start} AND id < {ids.stop} AND {where}")

    def read(start: int) -> pl.DataFrame:
        """The pages are believed only if their first rows are as SQLite reads them."""
        ids = range(start, min(start + CHUNK, wanted.stop))
        rows = _from_pages(resting, columns, where, ids) if resting else None
        if rows is not None and (first := by_sql(ids[:_CHECKED_ROWS])).equals(rows.head(len(first))):
            return rows
        return by_sql(ids)

    with ThreadPoolExecutor(_READERS) as readers:
        ahead: deque[Future[pl.DataFrame]] = deque()
        for start in wanted[::CHUNK] or [wanted.stop]:
            ahead.append(readers.submit(read, start))
            if len(ahead) > _READERS:
                yield ahead.popleft().result()
        yield from (chunk.result() for chunk in ahead)
