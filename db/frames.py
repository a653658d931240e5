"""Query results as data frames, and data frames as files."""

import functools
import io
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import polars as pl
from sqlalchemy import Boolean, Connection, Float, Integer, LargeBinary, Select

from .places import first_places

Frames = Iterator[pl.DataFrame]

_CHUNK = 50_000
_TYPES = {Boolean: pl.Boolean, Integer: pl.Int64, Float: pl.Float64, LargeBinary: pl.Binary}


def frames_of(connection: Connection, statement: Select[*tuple[Any, ...]]) -> Frames:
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
    halves = (pl.lit(_two_octets()).gather(half) for half in (pl.col(column) // 2**16, pl.col(column) % 2**16))
    return pl.concat_str(*halves, separator=".").alias(column)


@functools.cache
def _two_octets() -> pl.Series:
    number = pl.int_range(2**16)
    return pl.select(pl.concat_str(number // 256, number % 256, separator=".")).to_series()


def ipv4_number(text: pl.Expr) -> pl.Expr:
    """The number of an IPv4 address; null for any other text."""
    terms = [pl.field(f"field_{place}").cast(pl.UInt32, strict=False) * 256 ** (3 - place) for place in range(4)]
    number = (terms[0] + terms[1] + terms[2] + terms[3]).cast(pl.UInt32).alias("number")
    return text.str.split_exact(".", 3).struct.with_fields(number).struct.field("number")


def first_rows(keys: pl.Series, wanted: pl.Series, seed: int = 0) -> pl.Series:
    """For each wanted value, the first row of `keys` that has it, or null. Both hold texts or numbers, and no null."""
    is_text = keys.dtype == pl.String
    numbers = ((own.hash(seed) if is_text else own.cast(pl.UInt64)).to_numpy() for own in (keys, wanted))
    places = pl.Series("row", first_places(*numbers))
    rows = pl.select(pl.when(places > 0).then(places - 1)).to_series()
    have_shared_a_hash = is_text and not (keys.gather(rows) == wanted).all()
    return first_rows(keys, wanted, seed + 1) if have_shared_a_hash else rows


def is_duplicated(values: pl.Series) -> pl.Series:
    firsts = first_rows(values, values).to_numpy()
    return pl.Series(np.bincount(firsts)[firsts] > 1)


def write_frames(frames: Iterable[pl.DataFrame], kind: str, output: IO[bytes]) -> None:
    if kind == "parquet":
        with _Sink(output) as sink:
            _write_parquet(iter(frames), sink)
        return
    for index, frame in enumerate(frames):
        text = io.BytesIO()
        if kind == "jsonl":
            frame.write_ndjson(text)
        else:
            _inert(frame).write_csv(text, include_header=index == 0)
        output.write(text.getbuffer())


class _Sink(io.RawIOBase):
    """Polars turns a failed write into an error of its own. This raises the system's again."""

    def __init__(self, output: IO[bytes]) -> None:
        self._output, self._errors = output, list[OSError]()

    def write(self, data: Any) -> int:
        try:
            return self._output.write(data)
        except OSError as error:
            self._errors.append(error)
            raise

    def __exit__(self, *_: object) -> None:
        if self._errors:
            raise self._errors[0] from None


def _write_parquet(frames: Frames, output: Any) -> None:
    """Polars cannot append to a Parquet file, but it can pull frames into one. It would wrap our errors in its own."""
    first, errors = next(frames), list[Exception]()

    def source(*_: object) -> Frames:
        try:
            yield first
            yield from frames
        except Exception as error:
            errors.append(error)

    try:
        from polars.io.plugins import register_io_source

        table = register_io_source(source, schema=first.schema)
    except (ImportError, TypeError):  # Polars calls that function unstable. The public way needs more memory.
        pl.concat(source()).write_parquet(output, compression_level=1)
    else:
        table.sink_parquet(output, compression_level=1)
    if errors:
        raise errors[0]


def _inert(frame: pl.DataFrame) -> pl.DataFrame:
    """Lists become words, and no cell can start a formula in a spreadsheet."""
    frame = frame.with_columns(pl.col(pl.List(pl.String)).list.join(" "))
    text = pl.col(pl.String)
    doubtful = frame.select(((text < "0") | ((text >= "=") & (text < "A"))).any())  # far quicker than the pattern
    return frame.with_columns(pl.col([c.name for c in doubtful if c.any()]).str.replace(r"^([=+\-@\t\r])", "'$1"))
