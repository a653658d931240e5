"""Reading by the column gives what is stored, or says that it cannot."""

import io
import sys

import polars as pl
import pytest

from dnsurvey.base.errors import DnsurveyError
from dnsurvey.db.columns import Bits, read_columns
from dnsurvey.db.frames import write_frames
from dnsurvey.db.store import Database


def read(db, values, **columns):
    with Database(db, create=True) as database, database.read() as connection:
        return read_columns(connection, columns, f"(VALUES {values})").rows()


def test_values_at_the_edge_of_their_widths(db):
    columns = {"a": Bits("column1", 3), "b": Bits("column2", 60), "c": Bits.lowest("column1", 2)}
    assert read(db, f"(7, {2**60 - 1}), (0, 0)", **columns) == [(7, 2**60 - 1, 3), (0, 0, 0)]


@pytest.mark.parametrize("value", [8, -1, "NULL", 2**62])
def test_a_value_that_does_not_fit_is_an_error_and_spoils_no_neighbour(db, value):
    with pytest.raises(DnsurveyError, match="step in 1 row"):
        read(db, f"(1, 1, 1), (1, {value}, 0)", a=Bits("column1", 8), step=Bits("column2", 3), c=Bits("column3", 8))


def test_parquet_needs_no_unstable_part_of_polars(monkeypatch):
    monkeypatch.setitem(sys.modules, "polars.io.plugins", None)
    write_frames([pl.DataFrame({"a": [1]}), pl.DataFrame({"a": [2]})], "parquet", output := io.BytesIO())
    assert pl.read_parquet(output.getvalue())["a"].to_list() == [1, 2]
