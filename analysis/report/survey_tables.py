"""The survey's tables in `export`."""

from collections.abc import Sequence
from typing import Any

import dns.rdatatype
import numpy as np
import polars as pl
from numpy.typing import NDArray
from sqlalchemy import Connection, Row, func, select

from ...db.arrivals import read_arrivals
from ...db.frames import Frames, dotted, frames_of
from ...db.log_index import of_scan_number
from ...db.schema.runs import runs
from ...db.schema.scans import replies, scans
from ...db.surveys import all_scans, survey_names
from ...protocol.outcomes import Arrival, Kind, Reply
from ...protocol.probe import ProbeKey
from ..profile.profiled import Profiled
from ..profile.traits import TRAITS
from ..survey.derived import WIDTH, listed
from ..survey.harm import is_behind_weak
from ..survey.operators import upstream_operators
from ..survey.population import Population
from ..survey.responders import AMPLIFICATION, IS_REPEATER
from ..survey.scope import Scope
from ..survey.table_1 import Replay
from .networks import operators_of, owners_of

_CHUNK = 200_000
_SURVEY, _REPEATER = pl.col("survey").cast(pl.String), IS_REPEATER.alias("repeater")


def _named(codes: type[Arrival] | type[Reply] | type[Kind], column: str = "outcome") -> pl.Expr:
    names = pl.Series([None, *(code.name.lower() for code in codes)])  # the codes count up from 1
    return pl.lit(names).gather(pl.col(column)).alias(column)


def export_arrivals(connection: Connection, chosen: Sequence[Row[Any]] | None) -> Frames:
    """All of them, or those whose names the chosen scans made."""
    names = survey_names(connection)
    keys = {scan.id: ProbeKey(scan.key) for scan in (connection.execute(select(scans)) if chosen is None else chosen)}
    ours = " OR ".join(of_scan_number(key.number) for key in keys.values()) or "0"
    for frame in read_arrivals(connection, "1" if chosen is None else f"({ours})"):
        targets, tags = frame["target"].fill_null(0).cast(pl.UInt32), frame["tag"].fill_null(0).cast(pl.UInt64)
        scan_ids, numbers = np.zeros(len(frame), np.int64), (tags // 2**32).to_numpy()
        for scan_id, key in keys.items():
            own = np.flatnonzero(numbers == key.number)
            scan_ids[own[key.attempts(targets.to_numpy()[own], tags.to_numpy()[own]) >= 0]] = scan_id
        frame = frame.with_columns(
            survey=pl.Series(scan_ids).replace_strict(names, default=None, return_dtype=pl.String)
        )
        frame = frame if chosen is None else frame.drop_nulls("survey")
        types = {code: dns.rdatatype.to_text(code) for code in frame["qtype"].drop_nulls().unique()}
        qtype = pl.col("qtype").replace_strict(types, default=None, return_dtype=pl.String)
        yield frame.with_columns(dotted("target"), _named(Arrival), qtype).rename({"run_id": "run"}).drop("tag")


def export_replies(connection: Connection, chosen: Sequence[Row[Any]] | None) -> Frames:
    columns = replies.c["time", "source", "port", "size", "target", "outcome", "rcode"]
    payload = func.nullif(func.lower(func.hex(replies.c.payload)), "").label("payload")
    statement = select(runs.c.scan_id.label("scan"), *columns, payload).join_from(replies, runs)
    survey = pl.col("scan").replace_strict(survey_names(connection), default=None, return_dtype=pl.String)
    if chosen is not None:
        statement = statement.where(runs.c.scan_id.in_([scan.id for scan in chosen]))
    for frame in frames_of(connection, statement.order_by(replies.c.id)):
        yield frame.with_columns(dotted("source"), dotted("target"), _named(Reply), survey=survey)


class Findings:
    """The tables of what some surveys found. Each row has the survey and the time of its latest sighting."""

    def __init__(self, connection: Connection, population: Population, profiled: Profiled, scope: Scope) -> None:
        self._connection, self._population, self._profiled, self._scope = connection, population, profiled, scope
        self._names = survey_names(connection)

    def _surveys(self, rows: pl.DataFrame) -> pl.Series:
        return rows["scan"].replace_strict(self._names, default=None, return_dtype=pl.Categorical).alias("survey")

    def _with_owners(self, rows: pl.DataFrame) -> pl.DataFrame:
        rows = rows.with_columns(self._surveys(rows))
        return rows.with_columns(owners_of(self._connection, self._scope, rows["address"], rows["survey"]))

    def resolvers(self, with_explicit_length: bool) -> Frames:
        """Pseudonyms change the order of the explicit replay, so its result can be asked for as a column."""
        population, profiled = self._population, self._profiled
        further = population.further_chains.group_by("address").len("further")
        resolvers = population.resolvers.join(further, on="address", how="left", maintain_order="left")
        resolvers = self._with_owners(resolvers.with_columns(population.answers)).with_columns(
            upstream_operators(population, self._scope.operators)["operator"], weak_upstream=is_behind_weak(population)
        )
        if with_explicit_length:
            lengths = pl.repeat(None, len(resolvers), dtype=pl.UInt8, eager=True)
            lengths.scatter(resolvers["chain_id"].is_not_null().arg_true(), Replay(population).explicit_lengths(seed=0))
            resolvers = resolvers.with_columns(explicit_length=lengths)
        chains = _listed_chains(population)
        for rows in _in_chunks(resolvers):
            yield _with_chain(chains, profiled.with_extras(profiled.of_resolvers(rows))).select(
                dotted("address"),
                _named(Kind, "kind"),
                (pl.col("size") > 1).alias("pooled"),
                pl.when((pl.col("size") <= population.limit) | (pl.col("size") == WIDTH))
                .then("size")
                .alias("chain_length"),
                "egress",
                (pl.col("chain_id").is_not_null() + pl.col("further").fill_null(0)).alias("chains"),
                *("asn", "country", "operator", *TRAITS),
                *(pl.col(f"{trait}_reason").cast(pl.String) for trait in TRAITS),
                *["explicit_length"] * with_explicit_length,
                *(
                    "time",
                    dotted("source").alias("reply_source"),
                    "as_name",
                    "software",
                    "version",
                    _SURVEY,
                    "version_text",
                    "answered_by",
                ),
                *("conflicting", "ttl", AMPLIFICATION.alias("amplification"), _REPEATER),
                *("weak_upstream", "largest_answer", "serves_any"),
            )

    def responders(self) -> Frames:
        population = self._population
        answers = population.false_answers.sort("address", "answer").with_columns(dotted("answer"))
        answers = answers.group_by("address").agg(answers="answer")
        responders, operators = self._with_owners(population.responders), self._scope.operators
        if operators:  # one that is not open has no chain, but its reply may come from an operator
            upstream = upstream_operators(population, operators)
            responders = responders.join(upstream, on="address", how="left", maintain_order="left")
            responders = responders.with_columns(pl.coalesce("operator", operators_of(operators, responders["source"])))
        for rows in _in_chunks(responders):
            yield rows.join(answers, on="address", how="left", maintain_order="left").select(
                *(dotted("address"), "time", _named(Reply), pl.col("answers").fill_null([]), "conflicting"),
                pl.col("packets").alias("reply_packets"),
                pl.col("bytes").alias("reply_bytes"),
                *(
                    AMPLIFICATION.alias("amplification"),
                    "asn",
                    _SURVEY,
                    dotted("source").alias("reply_source"),
                    "country",
                    "as_name",
                ),
                *("probes", _REPEATER, "ttl"),
                *["operator"] * bool(operators),
            )

    def _sightings(self) -> pl.DataFrame:
        """Each finished chain, with the scan and the time of its open resolver's answer."""
        answers = self._population.answers.select("address", "scan", "time")
        return self._population.all_chains().join(answers, on="address")

    def chains(self) -> Frames:
        chains, sightings = _listed_chains(self._population), self._sightings()
        sightings = sightings.with_columns(self._surveys(sightings))
        for rows in _in_chunks(sightings.sort("address", ~pl.col("in_table_1"), "chain_id")):
            yield _with_chain(chains, rows).select(dotted("address"), "in_table_1", "egress", _SURVEY, "time")

    def _latest(self, columns: int, is_counted: NDArray[np.bool_]) -> pl.DataFrame:
        """For each RDNS address that is among the first so many of a counted chain, in order: survey and time."""
        turns = {scan.id: turn for turn, scan in enumerate(all_scans(self._connection))}
        turn, sightings = pl.col("turn"), self._sightings()
        latest = (pl.col("scan").get(turn.arg_max()), pl.col("time").filter(turn == turn.max()).max(), turn.max())
        chains = sightings.with_columns(turn=pl.col("scan").replace_strict(turns, return_dtype=pl.UInt32))
        chains = chains.group_by("chain_id").agg(latest)
        chains = chains.filter(is_counted[chains["chain_id"].to_numpy()])
        members = self._population.egress[chains["chain_id"].to_numpy(), :columns]
        rows = pl.concat(chains.with_columns(member=column) for column in members.T).group_by("member").agg(latest)
        return (rows := rows.sort("member")).select(self._surveys(rows).cast(pl.String), "time")

    def rdns(self) -> Frames:
        population = self._population
        rows = self._profiled.of_rdns(population).with_columns(self._latest(WIDTH, population.size > 0))
        uses = population.requesters.select("address", pl.col("mixed_case", "cookie") > 0)
        owners = owners_of(self._connection, self._scope, rows["address"], rows["survey"])
        rows = rows.join(uses, on="address", how="left", maintain_order="left")
        yield rows.select(
            "address",
            *TRAITS,
            owners["asn"],
            population.port_verdicts.cast(pl.String),
            "mixed_case",
            "cookie",
            "survey",
            "time",
        )

    def pools(self) -> Frames:
        population = self._population
        pairs = population.pool_members.sort("first", "member")
        yield (
            pl.DataFrame({name: population.sources.gather(pairs[name]) for name in pairs.columns})
            .group_by("first", maintain_order=True)
            .agg(size=pl.len(), members="member")
            .with_columns(self._profiled.of_pools(population).drop("first"))
            .with_columns(self._latest(1, population.size > 1))
        )


def _in_chunks(rows: pl.DataFrame) -> Frames:
    return (rows.slice(start, _CHUNK) for start in range(0, len(rows) or 1, _CHUNK))


def _listed_chains(population: Population) -> pl.DataFrame:
    """By chain, its `size` and its `egress`; and last a row for no chain."""
    size = population.size
    chains = pl.DataFrame({"egress": listed(population.egress, size, population.sources), "size": size})
    return pl.concat([chains, pl.DataFrame([([], None)], chains.schema, orient="row")], rechunk=True)


def _with_chain(chains: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    return rows.with_columns(chains[rows["chain_id"].fill_null(len(chains) - 1)])
