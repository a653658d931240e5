"""A round's stored rows, from all its shards."""

import polars as pl
from sqlalchemy import Connection, Table, select

from ...db.frames import frames_of
from ...db.rounds import Round
from ...db.schema.channels import domains, servers


def _rows(
    connection: Connection, table: Table, round_: Round | None, names: tuple[str, ...], domain: str | None
) -> pl.DataFrame:
    columns = [table.c[name] for name in names] or [column for column in table.c if column.name != "round_id"]
    chosen = select(*columns).where(table.c.round_id.in_(round_.ids if round_ else ()))
    return pl.concat(frames_of(connection, chosen if domain is None else chosen.where(table.c.name == domain)))


def domain_rows(connection: Connection, round_: Round | None, *names: str, domain: str | None = None) -> pl.DataFrame:
    """The named columns of `domains`, or else all."""
    return _rows(connection, domains, round_, names, domain)


def server_rows(connection: Connection, round_: Round | None, *names: str, domain: str | None = None) -> pl.DataFrame:
    """The named columns of `servers`, or else all."""
    return _rows(connection, servers, round_, names, domain)


def distinct(rows: pl.DataFrame) -> pl.DataFrame:
    """Each domain's addresses once. The first release stored ::ffff:192.0.2.1 as an address of its own."""
    rows = rows.with_columns(pl.col("address").str.replace(r"^::ffff:(\d+\.)", "$1"))
    return rows.unique(["name", "address"], keep="first", maintain_order=True)
