"""The survey's tables in `export`."""

from collections.abc import Sequence
from typing import Any

import dns.rdatatype
import numpy as np
import polars as pl
from sqlalchemy import Connection, Row, func, select

from ...db.arrivals import read_arrivals
from ...db.frames import Frames, dotted, frames_of
from ...db.log_index import of_scan_number
from ...db.schema.runs import runs
from ...db.schema.scans import replies
from ...inputs.as_tables.table import UNROUTED
from ...protocol.outcomes import Arrival, Kind, Reply
from ...protocol.probe import ProbeKey
from ..profile.profiled import Profiled
from ..profile.traits import TRAITS
from ..survey.operators import depends_on
from ..survey.population import WIDTH, Population
from ..survey.scope import Scope
from ..survey.table_1 import Replay

_CHUNK = 200_000


def _named(codes: type[Arrival] | type[Reply] | type[Kind], column: str = "outcome") -> pl.Expr:
    names = pl.Series([None, *(code.name.lower() for code in codes)])  # the codes count up from 1
    return pl.lit(names).gather(pl.col(column)).alias(column)


def export_arrivals(connection: Connection, scans: Sequence[Row[Any]] | None) -> Frames:
    """All of them, or those whose names the `scans` made."""
    keys = [ProbeKey(scan.key) for scan in scans or ()]
    ours = " OR ".join(of_scan_number(key.number) for key in keys) or "0"
    for frame in read_arrivals(connection, "1" if scans is None else f"({ours})"):
        if keys:
            names = frame["target"].cast(pl.UInt32).to_numpy(), frame["tag"].cast(pl.UInt64).to_numpy()
            frame = frame.filter(np.any([key.attempts(*names) >= 0 for key in keys], axis=0))
        types = {code: dns.rdatatype.to_text(code) for code in frame["qtype"].drop_nulls().unique()}
        qtype = pl.col("qtype").replace_strict(types, default=None, return_dtype=pl.String)
        yield frame.with_columns(dotted("target"), _named(Arrival), qtype).rename({"run_id": "run"}).drop("tag")


def export_replies(connection: Connection, scans: Sequence[Row[Any]] | None) -> Frames:
    columns = replies.c["time", "source", "port", "size", "target", "outcome", "rcode"]
    payload = func.nullif(func.lower(func.hex(replies.c.payload)), "").label("payload")
    statement = select(runs.c.scan_id.label("scan"), *columns, payload).join_from(replies, runs)
    if scans is not None:
        statement = statement.where(runs.c.scan_id.in_([scan.id for scan in scans]))
    for frame in frames_of(connection, statement.order_by(replies.c.id)):
        yield frame.with_columns(dotted("source"), dotted("target"), _named(Reply))


def export_resolvers(
    population: Population, profiled: Profiled, scope: Scope, with_explicit_length: bool = False
) -> Frames:
    """Pseudonyms change the order of the explicit replay, so its result can be asked for as a column."""
    further = population.further_chains.group_by("address").len("further")
    resolvers = population.resolvers.join(further, on="address", how="left", maintain_order="left")
    table = scope.table
    owners = pl.DataFrame(
        [(owner.asn or None, owner.country) for owner in (table.owners if table else [UNROUTED])],
        {"asn": pl.Int64, "country": pl.String},
        orient="row",
    )
    resolvers = resolvers.with_columns(
        owner=table.owner_indices(resolvers["address"].to_numpy()) if table else pl.lit(0, pl.UInt32),
        **{f"operator {name}": depends_on(population, ranges) for name, ranges in scope.operators.items()},
    )
    if with_explicit_length:
        lengths = pl.repeat(None, len(resolvers), dtype=pl.UInt8, eager=True)
        lengths.scatter(resolvers["chain_id"].is_not_null().arg_true(), Replay(population).explicit_lengths(seed=0))
        resolvers = resolvers.with_columns(explicit_length=lengths)
    named = [pl.when(pl.col(f"operator {name}")).then(pl.lit(name)) for name in scope.operators]
    operator = pl.concat_str(named, separator=" ", ignore_nulls=True).replace("", None) if named else None
    chains = _listed_chains(population)
    for rows in _in_chunks(resolvers):
        yield _with_chain(chains, profiled.of_resolvers(rows)).select(
            dotted("address"),
            _named(Kind, "kind"),
            pooled=pl.col("size") > 1,
            chain_length=pl.when((pl.col("size") <= population.limit) | (pl.col("size") == WIDTH)).then("size"),
            egress="egress",
            chains=pl.col("chain_id").is_not_null() + pl.col("further").fill_null(0),
            **owners[rows["owner"]].to_dict(),
            operator=pl.lit(None, pl.String) if operator is None else operator,
            **{trait: trait for trait in TRAITS},
            **{f"{trait}_reason": pl.col(f"{trait}_reason").cast(pl.String) for trait in TRAITS},
            **{"explicit_length": "explicit_length"} if with_explicit_length else {},
        )


def export_chains(population: Population, _: Profiled) -> Frames:
    chains = _listed_chains(population)
    for rows in _in_chunks(population.all_chains().sort("address", ~pl.col("in_table_1"), "chain_id")):
        yield _with_chain(chains, rows).select(dotted("address"), "in_table_1", "egress")


def export_rdns(population: Population, profiled: Profiled) -> Frames:
    yield profiled.of_rdns(population)


def export_pools(population: Population, profiled: Profiled) -> Frames:
    pairs = population.pool_members.sort("first", "member")
    yield (
        pl.DataFrame({name: population.sources.gather(pairs[name]) for name in pairs.columns})
        .group_by("first", maintain_order=True)
        .agg(size=pl.len(), members="member")
        .with_columns(profiled.of_pools(population).drop("first"))
    )


def _in_chunks(rows: pl.DataFrame) -> Frames:
    return (rows.slice(start, _CHUNK) for start in range(0, len(rows) or 1, _CHUNK))


def _listed_chains(population: Population) -> pl.DataFrame:
    """By chain, its `size` and its `egress`; and last a row for no chain."""
    size = population.size
    requesters = population.sources.gather(population.egress[np.arange(WIDTH) < size[:, None]])
    rows = pl.DataFrame({"chain": np.repeat(np.arange(len(size)), size), "egress": requesters}).set_sorted("chain")
    chains = rows.group_by("chain", maintain_order=True).agg("egress").select("egress", size=pl.Series(size))
    return pl.concat([chains, pl.DataFrame([([], None)], chains.schema, orient="row")], rechunk=True)


def _with_chain(chains: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    return rows.with_columns(chains[rows["chain_id"].fill_null(len(chains) - 1)])
