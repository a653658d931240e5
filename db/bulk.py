"""Inserts by the hundred thousand."""

import math
import sqlite3
from collections.abc import Sequence

from sqlalchemy import Connection, Table

from .store import driver_of

NULL = math.nan  # SQLite stores it as NULL, and the driver binds it several times faster than None
_ROWS_A_STATEMENT = 100


def insert_flat(
    connection: Connection,
    table: Table,
    columns: Sequence[str],
    values: Sequence[object],
    suffix: str = "",
    **constants: int,
) -> None:
    """Inserts rows given as one flat list. Many rows to a statement cost half as much as `executemany`."""
    slots = [*(str(int(value)) for value in constants.values()), *"?" * len(columns)]
    head = f"INSERT INTO {table.name} ({', '.join([*constants, *columns])}) VALUES "
    row = f"({', '.join(slots)})"
    driver = driver_of(connection)
    # Before 3.32, SQLite allows a statement only 999 variables.
    rows = min(_ROWS_A_STATEMENT, driver.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // len(columns))
    many, few = len(columns) * rows, len(columns)
    split = len(values) - len(values) % many
    statement = f"{head}{', '.join([row] * rows)} {suffix}"
    driver.executemany(statement, (values[at : at + many] for at in range(0, split, many)))
    driver.executemany(f"{head}{row} {suffix}", (values[at : at + few] for at in range(split, len(values), few)))
