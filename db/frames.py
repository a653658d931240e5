"""Query results as data frames, and data frames as files."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import polars as pl
from sqlalchemy import Boolean, Connection, Float, Integer, LargeBinary, Select

Frames = Iterator[pl.DataFrame]

_CHUNK = 50_000
_TYPES = {Boolean: pl.Boolean, Integer: pl.Int64, Float: pl.Float64, LargeBinary: pl.Binary}


def frames_of(connection: Connection, statement: Select[Any]) -> Frames:
    """At least one frame, so that an empty result keeps its columns."""
    schema = {column.name: _TYPES.get(type(column.type), pl.String) for column in statement.selected_columns}
    result = connection.execute(statement)
    while True:
        rows = result.fetchmany(_CHUNK)
        yield pl.DataFrame(list(zip(*rows, strict=True)), schema, orient="col")
        if len(rows) < _CHUNK:
            return


def dotted(column: str) -> pl.Expr:
    """A column of IPv4 numbers as text."""
    octets = [(pl.col(column) // 2**shift % 256).cast(pl.String) for shift in (24, 16, 8, 0)]
    return pl.concat_str(octets, separator=".").alias(column)


def ipv4_number(text: pl.Expr) -> pl.Expr:
    """The number of an IPv4 address; null for any other text."""
    octets = text.str.split_exact(".", 3).struct
    terms = [octets[place].cast(pl.UInt32, strict=False) * 256 ** (3 - place) for place in range(4)]
    return (terms[0] + terms[1] + terms[2] + terms[3]).cast(pl.UInt32)


def write_frames(frames: Iterable[pl.DataFrame], kind: str, output: IO[bytes]) -> None:
    if kind == "parquet":
        # Polars cannot append to a Parquet file, but it can stream several into one.
        with tempfile.TemporaryDirectory() as folder:
            parts = []
            for index, frame in enumerate(frames):
                parts.append(Path(folder, f"{index}.parquet"))
                frame.write_parquet(parts[-1])
            pl.scan_parquet(parts, glob=False).sink_parquet(output)
        return
    for index, frame in enumerate(frames):
        text = frame.write_ndjson() if kind == "jsonl" else _inert(frame).write_csv(include_header=index == 0)
        output.write(text.encode())


def _inert(frame: pl.DataFrame) -> pl.DataFrame:
    """Lists become words, and no cell can start a formula in a spreadsheet."""
    frame = frame.with_columns(pl.col(pl.List(pl.String)).list.join(" "))
    return frame.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1"))
