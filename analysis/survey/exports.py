"""The survey's tables in `export`."""

import dns.rdatatype
import numpy as np
import polars as pl
from sqlalchemy import Connection, func, select

from ...db.frames import Frames, dotted, frames_of
from ...db.schema import arrivals, replies, runs
from ...protocol.outcomes import Arrival, Kind, Reply
from .population import WIDTH, Population

_CHUNK = 200_000


def _named(codes: type[Arrival] | type[Reply]) -> pl.Expr:
    return pl.col("outcome").replace_strict({int(code): code.name.lower() for code in codes}, return_dtype=pl.String)


def export_arrivals(connection: Connection) -> Frames:
    columns = [column for column in arrivals.c if column.name not in ("id", "tag", "asked", "issued")]
    for frame in frames_of(connection, select(*columns).order_by(arrivals.c.id)):
        types = {code: dns.rdatatype.to_text(code) for code in frame["qtype"].drop_nulls().unique()}
        qtype = pl.col("qtype").replace_strict(types, default=None, return_dtype=pl.String)
        yield frame.with_columns(dotted("target"), _named(Arrival), qtype).rename({"run_id": "run"})


def export_replies(connection: Connection) -> Frames:
    columns = [column for column in replies.c if column.name not in ("id", "run_id", "payload")]
    payload = func.nullif(func.lower(func.hex(replies.c.payload)), "").label("payload")
    statement = select(runs.c.scan_id.label("scan"), *columns, payload).join_from(replies, runs)
    for frame in frames_of(connection, statement.order_by(replies.c.id)):
        yield frame.with_columns(dotted("source"), dotted("target"), _named(Reply))


def export_resolvers(population: Population) -> Frames:
    further = population.further_chains.group_by("address").len("further")
    kinds = {int(kind): kind.name.lower() for kind in Kind}
    for rows in _in_chunks(population.resolvers.join(further, on="address", how="left", maintain_order="left")):
        yield _with_chain(population, rows).select(
            dotted("address"),
            pl.col("kind").replace_strict(kinds, default=None, return_dtype=pl.String),
            pooled=pl.col("size") > 1,
            chain_length=pl.when((pl.col("size") <= population.limit) | (pl.col("size") == WIDTH)).then("size"),
            egress="egress",
            chains=pl.col("chain_id").is_not_null() + pl.col("further").fill_null(0),
        )


def export_chains(population: Population) -> Frames:
    for rows in _in_chunks(population.all_chains().sort("address", ~pl.col("in_table_1"), "chain_id")):
        yield _with_chain(population, rows).select(dotted("address"), "in_table_1", "egress")


def export_pools(population: Population) -> Frames:
    pairs = population.pool_members.sort("first", "member")
    yield (
        pl.DataFrame({name: population.sources.gather(pairs[name]) for name in pairs.columns})
        .group_by("first", maintain_order=True)
        .agg(size=pl.len(), members="member")
    )


def _in_chunks(rows: pl.DataFrame) -> Frames:
    return (rows.slice(start, _CHUNK) for start in range(0, len(rows) or 1, _CHUNK))


def _with_chain(population: Population, rows: pl.DataFrame) -> pl.DataFrame:
    """Adds the `size` and the `egress` of each row's chain."""
    known = rows["chain_id"].is_not_null().to_numpy()
    chains = rows["chain_id"].drop_nulls().to_numpy()
    size, egress = np.zeros(len(rows), np.uint8), np.zeros((len(rows), WIDTH), np.uint32)
    size[known], egress[known] = population.size[chains], population.egress[chains]
    sources = population.sources.clone().extend_constant(None, 1)
    places = np.where(np.arange(WIDTH) < size[:, None], egress, len(population.sources))
    lists = pl.concat_list([sources.gather(column) for column in places.T]).list.drop_nulls()
    return rows.with_columns(size=pl.Series(size).replace(0, None), egress=lists)
