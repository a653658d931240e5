"""The tables that `export` and the Python API give, each as a stream of data frames."""

from collections.abc import Callable, Iterator

import dns.rdatatype
import numpy as np
import polars as pl
from sqlalchemy import Connection, func, select

from ..db.frames import frames_of
from ..db.rounds import all_rounds, chosen_round
from ..db.schema import arrivals, replies, runs
from ..protocol.addresses import pack
from ..protocol.dpar import FAMILIES, IPV4
from ..protocol.errors import DnsurveyError, quoted
from ..protocol.outcomes import Arrival, Reply
from .chains import KINDS, WIDTH, read_chains
from .channels.verdicts import PROBED, domain_verdicts, server_rows
from .dpar.clients import TRANSPORTS, address_text, chosen_tallies, client_days, per_client
from .pools import pool_members
from .provenance import chosen_scans

Frames = Iterator[pl.DataFrame]

_CHUNK = 200_000


def dotted(column: str) -> pl.Expr:
    octets = [(pl.col(column) // 2**shift % 256).cast(pl.String) for shift in (24, 16, 8, 0)]
    return pl.concat_str(octets, separator=".").alias(column)


def _named(codes: type[Arrival] | type[Reply]) -> pl.Expr:
    return pl.col("outcome").replace_strict({int(code): code.name.lower() for code in codes}, return_dtype=pl.String)


def _arrivals(connection: Connection) -> Frames:
    columns = [column for column in arrivals.c if column.name not in ("id", "tag", "asked", "issued")]
    for frame in frames_of(connection, select(*columns).order_by(arrivals.c.id)):
        types = {code: dns.rdatatype.to_text(code) for code in frame["qtype"].drop_nulls().unique()}
        qtype = pl.col("qtype").replace_strict(types, default=None, return_dtype=pl.String)
        yield frame.with_columns(dotted("target"), _named(Arrival), qtype).rename({"run_id": "run"})


def _replies(connection: Connection) -> Frames:
    columns = [column for column in replies.c if column.name not in ("id", "run_id", "payload")]
    payload = func.nullif(func.lower(func.hex(replies.c.payload)), "").label("payload")
    statement = select(runs.c.scan_id.label("scan"), *columns, payload).join_from(replies, runs)
    for frame in frames_of(connection, statement.order_by(replies.c.id)):
        yield frame.with_columns(dotted("source"), dotted("target"), _named(Reply))


def _resolvers(connection: Connection) -> Frames:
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


def _pools(connection: Connection) -> Frames:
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


def _clients(connection: Connection) -> Frames:
    chosen = chosen_tallies(connection)
    for family in FAMILIES.values():
        for rows in client_days(connection, chosen, family):
            frame = per_client(rows).sort("high", "low")
            if family is IPV4:
                address = frame.select(dotted("high")).to_series()
            else:
                address = pl.Series(
                    [address_text(family, *pair) for pair in frame["high", "low"].iter_rows()], dtype=pl.String
                )
            yield frame.select(address.alias("address"), *TRANSPORTS)


def _domains(connection: Connection, round_id: int | None = None) -> Frames:
    frame = domain_verdicts(connection, chosen_round(all_rounds(connection), round_id))
    first = ("rank", pl.col("name").alias("domain"), *PROBED)
    yield frame.select(*first, pl.exclude("rank", "name", "has_a", "provider", *PROBED))


def _servers(connection: Connection, round_id: int | None = None) -> Frames:
    chosen = chosen_round(all_rounds(connection), round_id)
    addresses = pl.col("answer").str.extract_all(r"\S+")
    yield server_rows(connection, chosen.id if chosen else 0).with_columns(addresses).rename({"name": "domain"})


TABLES: dict[str, Callable[..., Frames]] = {
    "arrivals": _arrivals,
    "replies": _replies,
    "resolvers": _resolvers,
    "pools": _pools,
    "domains": _domains,
    "servers": _servers,
    "clients": _clients,
}


def table_frames(connection: Connection, name: str, round_id: int | None = None) -> Frames:
    """At least one frame, so that an empty table keeps its columns."""
    if name not in TABLES:
        raise DnsurveyError(f"there is no table {quoted(name)}; choose from {', '.join(TABLES)}")
    if round_id is None:
        return TABLES[name](connection)
    if name not in ("domains", "servers"):
        raise DnsurveyError("only domains and servers come in rounds")
    return TABLES[name](connection, round_id)
