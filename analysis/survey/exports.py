"""The survey's tables in `export`."""

import dns.rdatatype
import numpy as np
import polars as pl
from sqlalchemy import Connection, func, select

from ...db.frames import Frames, dotted, frames_of
from ...db.schema import arrivals, replies, runs
from ...protocol.addresses import pack
from ...protocol.outcomes import Arrival, Reply
from .chains import KINDS, WIDTH, read_chains
from .pools import pool_members
from .provenance import chosen_scans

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


def export_resolvers(connection: Connection) -> Frames:
    chains = read_chains(connection, chosen_scans(connection))
    sources = pl.Series([*chains.sources, None], dtype=pl.String)
    kinds = pl.Series([*KINDS, None])
    for rows in np.array_split(np.argsort(chains.address), len(chains.address) // _CHUNK + 1):
        size = chains.size[rows]
        egress = np.where(np.arange(WIDTH) < size[:, None], chains.egress[rows], len(chains.sources))
        frame = pl.DataFrame({"address": chains.address[rows], "kind": kinds.gather(chains.kind[rows]), "size": size})
        known = pl.when(pl.col("size") > 0)
        yield frame.select(
            dotted("address"),
            "kind",
            pooled=known.then(pl.col("size") > 1),
            chain_length=pl.when(pl.col("size").is_between(1, chains.limit) | (pl.col("size") == WIDTH)).then("size"),
            egress=pl.concat_list([sources.gather(column) for column in egress.T]).list.drop_nulls(),
        )


def export_pools(connection: Connection) -> Frames:
    chains = read_chains(connection, chosen_scans(connection))
    pairs = pool_members(chains, np.flatnonzero(chains.size > 1))
    ordered = sorted(chains.sources, key=lambda source: (":" in source, pack(source)))
    in_order = pl.Enum(ordered)
    sources = pl.Series(chains.sources, dtype=in_order)
    yield (
        pl.DataFrame({name: sources.gather(pairs[name]) for name in pairs.columns})
        .sort("first", "member")
        .cast(pl.String)
        .group_by("first", maintain_order=True)
        .agg(size=pl.len(), members="member")
    )
