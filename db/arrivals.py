"""Reads the probe server's log whole, as it was stored."""

from collections.abc import Iterator

import polars as pl
from sqlalchemy import Connection

from .columns import Bits, read_chunks
from .schema.arrivals import arrivals

_TIME_UNITS = 2**31  # a second, at which a date's every bit is kept
_WIDTHS = {"qtype": 16, "edns_size": 16, "target": 32, "step": 3, "tag": 48}
_ORDER = [column.name for column in arrivals.c if column.name not in ("id", "asked", "issued")]
_COLUMNS = {
    "time": Bits(f"CAST(time * {_TIME_UNITS} AS INTEGER)", 63),
    **{name: Bits(f"ifnull({name} + 1, 0)", width + 1) for name, width in _WIDTHS.items()},  # 0 stands for NULL
    **{name: Bits(name, width) for name, width in {"run_id": 28, "port": 16, "size": 16, "outcome": 4}.items()},
    **{name: Bits(name, 1) for name in ("tcp", "dnssec_ok", "cookie", "mixed_case")},
    "source": ("source", pl.String),
    **{name: (f"ifnull({name}, ' ')", pl.String) for name in ("qname", "client_subnet")},
}


def read_arrivals(connection: Connection, where: str = "1", ids: range | None = None) -> Iterator[pl.DataFrame]:
    """Frames of every column but id, asked and issued."""
    for frame in read_chunks(connection, arrivals, _COLUMNS, where, ids):
        yield frame.with_columns(
            pl.col("time").cast(pl.Float64) / _TIME_UNITS,
            pl.col("run_id", "port", "size", "outcome").cast(pl.Int64),
            *(pl.when(pl.col(name) > 0).then(pl.col(name).cast(pl.Int64) - 1) for name in _WIDTHS),
            *(pl.when(pl.col(name) != " ").then(pl.col(name).fill_null("")) for name in ("qname", "client_subnet")),
        ).select(_ORDER)
