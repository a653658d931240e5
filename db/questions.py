"""A profile's questions, each with its best reply."""

from collections.abc import Callable
from typing import Any

import polars as pl
from sqlalchemy import Connection, Row

from .columns import Bits, Sparse, read_chunks
from .runs import runs_of
from .schema.scans import questions

QUESTION = ["target", "number"]

_LONGEST_DELAY = 2**14 - 1
_COLUMNS = {
    "target": Bits("target", 32),
    "number": Bits("number", 4),
    "question": Bits("question", 4),
    "outcome": Bits("ifnull(outcome, 0)", 4),
    "rcode": Bits("ifnull(rcode, 0) & 15", 4),
    "delay_ms": Bits(f"min(ifnull(delay_ms, {_LONGEST_DELAY}), {_LONGEST_DELAY})", _LONGEST_DELAY.bit_length()),
    "size": Bits("ifnull(size, 0)", 16),
    "time": ("time", pl.Float64),
    "text": Sparse("text"),
}


def read_questions(
    connection: Connection, profile: Row[Any], kept: Callable[[pl.DataFrame], pl.DataFrame] = lambda rows: rows
) -> pl.DataFrame:
    """In order: target, number, question, and the reply's outcome (null for none), rcode, delay_ms, size and text.

    `time` is when it was asked.
    """
    ours = f"run_id IN ({', '.join(str(run.id) for run in runs_of(connection, profile.id))})"
    rows = pl.concat(map(kept, read_chunks(connection, questions, _COLUMNS, ours))).with_columns(
        pl.col("outcome").replace(0, None), pl.col("time").min().over(QUESTION)
    )
    return rows.sort(*QUESTION, "outcome", "delay_ms", nulls_last=True).unique(
        QUESTION, keep="first", maintain_order=True
    )
