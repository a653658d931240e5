"""Reads a log straight from a resting file, several times faster than SQLite hands out rows.

A file rests if its write-ahead log is empty once a snapshot has begun. The file itself then is the snapshot, and SQLite
moves nothing into it until the snapshot ends. Polars evaluates the same SQL expressions that SQLite would.
"""

import os
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import polars as pl
from sqlalchemy import Connection

from .joined_text import spread
from .pages import read_rows

_KINDS = {"INTEGER": int, "BOOLEAN": int, "FLOAT": float, "TEXT": str}
# Closing any descriptor of a file would drop this process's locks on it, so each stays open while its file exists.
_descriptors: dict[tuple[int, int], int] = {}


class RestingLog(NamedTuple):
    descriptor: int
    page_size: int
    root: int
    columns: dict[str, tuple[int, type]]  # by name, the place in a row and the kind

    def read(self, expressions: Mapping[str, str], where: str, ids: range) -> pl.DataFrame | None:
        """None if the pages or an expression hold anything that only SQLite can deal with."""
        try:
            wanted, condition = {name: pl.sql_expr(sql) for name, sql in expressions.items()}, pl.sql_expr(where)
            names = {name for own in (*wanted.values(), condition) for name in own.meta.root_names()}
            found = read_rows(self.descriptor, self.page_size, self.root, ids, dict(self.columns[n] for n in names))
            stored = pl.DataFrame({name: _series(*found[self.columns[name][0]]) for name in names})
            return stored.filter(condition.cast(pl.Boolean)).select(**wanted)
        except (ValueError, KeyError, pl.exceptions.PolarsError):
            return None


def _series(values: Any, is_present: Any) -> pl.Series:
    present = pl.Series(is_present)
    if isinstance(values, bytes):
        return spread(values or None, present, is_ended=True)
    return pl.Series(values) if present.all() else pl.select(pl.when(present).then(pl.Series(values))).to_series()


def resting_log(connection: Connection, table: str) -> RestingLog | None:
    """`connection` is in a snapshot."""
    if not (path := connection.info.get("resting_file")):
        return None
    descriptor = _descriptor(path)
    page_size, spare, encoding = struct.unpack_from(">16xH2xB35xI", os.pread(descriptor, 100, 0))
    root = connection.exec_driver_sql("SELECT rootpage FROM main.sqlite_master WHERE name = ?", (table,)).scalar()
    described = connection.exec_driver_sql(f"PRAGMA main.table_info({table})").all()
    columns = {row.name: (row.cid, _KINDS[row.type]) for row in described if row.type in _KINDS and not row.pk}
    return (
        RestingLog(descriptor, page_size, root, columns) if root and not spare and encoding == 1 < page_size else None
    )


def _descriptor(path: str) -> int:
    for key in [key for key, descriptor in _descriptors.items() if not os.fstat(descriptor).st_nlink]:
        os.close(_descriptors.pop(key))
    status = os.stat(path)
    if (key := (status.st_dev, status.st_ino)) not in _descriptors:
        _descriptors[key] = os.open(path, os.O_RDONLY)
    return _descriptors[key]
