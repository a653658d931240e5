"""Reading by the column gives what is stored, or says that it cannot."""

import io
import random
import sys

import polars as pl
import pytest

from dnsurvey.base.errors import DnsurveyError
from dnsurvey.db.columns import Bits, Sparse, read_columns
from dnsurvey.db.frames import first_rows, write_frames
from dnsurvey.db.store import Database


def read(db, values, **columns):
    with Database(db, create=True) as database, database.read() as connection:
        return read_columns(connection, columns, f"(VALUES {values})").rows()


def test_values_at_the_edge_of_their_widths(db):
    columns = {"a": Bits("column1", 3), "b": Bits("column2", 60), "c": Bits.lowest("column1", 2)}
    assert read(db, f"(7, {2**60 - 1}), (0, 0)", **columns) == [(7, 2**60 - 1, 3), (0, 0, 0)]


@pytest.mark.parametrize("value", [8, -1, "NULL", 2**62])
@pytest.mark.parametrize("width", [1, 8], ids=["highest in its word", "lowest"])
def test_a_value_that_does_not_fit_is_an_error_and_spoils_no_neighbour(db, value, width):
    with pytest.raises(DnsurveyError, match="step in 1 row"):
        read(
            db,
            f"(1, 1, 1), (1, {value}, 0)",
            a=Bits("column1", width),
            step=Bits("column2", 3),
            c=Bits("column3", width),
        )


def test_parquet_needs_no_unstable_part_of_polars(monkeypatch):
    monkeypatch.setitem(sys.modules, "polars.io.plugins", None)
    write_frames([pl.DataFrame({"a": [1]}), pl.DataFrame({"a": [2]})], "parquet", output := io.BytesIO())
    assert pl.read_parquet(output.getvalue())["a"].to_list() == [1, 2]


def test_a_sparse_column(db):
    rows = read(db, "(NULL, 1), ('a', 2), (NULL, 3), ('b', 4)", a=Sparse("column1"), b=Bits("column2", 3))
    assert rows == [(None, 1), ("a", 2), (None, 3), ("b", 4)] and read(db, "(NULL)", a=Sparse("column1")) == [(None,)]


@pytest.mark.parametrize("count", [0, 1, 7, 5000])
@pytest.mark.parametrize("make", [int, lambda number: number << 48, str], ids=["small", "high", "text"])
def test_first_rows_agrees_with_a_dictionary(count, make):
    draw, kind = random.Random(count), pl.String if make is str else pl.UInt64
    keys, wanted = ([make(draw.randrange(count + 1)) for _ in range(size)] for size in (count, 2 * count + 1))
    firsts = {key: row for row, key in reversed(list(enumerate(keys)))}
    found = first_rows(pl.Series(keys, dtype=kind), pl.Series(wanted, dtype=kind))
    assert found.to_list() == list(map(firsts.get, wanted))


def test_texts_that_share_a_hash_are_told_apart(monkeypatch):
    real = pl.Series.hash
    monkeypatch.setattr(pl.Series, "hash", lambda texts, seed: real(texts, seed) * min(seed, 1))
    assert first_rows(pl.Series(["a", "b"]), pl.Series(["b", "c", "a"])).to_list() == [1, None, 0]
