"""Runs one scan's logs through the stages of chains.py, and accounts for every step and reply.

Rows are split by target into parts, and each part is derived alone, so that a survey of all IPv4 fits in memory.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from sqlalchemy import Connection, Row
from tqdm import tqdm

from ...db.replies import best_replies, count_replies, read_replies
from ...protocol.outcomes import Reply
from . import chains as stages
from .steps import COUNTED, StepReader

_ROWS_A_PART = 400_000
_CHAIN = ["egress", "exhausted"]

Tallies = dict[str, Counter[str]]


@dataclass(frozen=True)
class Derived:
    """One scan's rows of the derived tables in db/schema/derived.py, each frame in the order of its key."""

    resolvers: pl.DataFrame
    chains: pl.DataFrame
    further_chains: pl.DataFrame
    requesters: pl.DataFrame
    tallies: Tallies  # of replies, steps, unconfirmed and losses

    @classmethod
    def empty(cls) -> "Derived":
        return cls(
            pl.DataFrame(schema={"address": pl.UInt32, "kind": pl.UInt8, "chain_id": pl.UInt32}),
            pl.DataFrame(schema={"id": pl.UInt32, "egress": pl.String, "exhausted": pl.Boolean}),
            pl.DataFrame(schema={"address": pl.UInt32, "chain_id": pl.UInt32}),
            pl.DataFrame(schema={"address": pl.String} | dict.fromkeys(COUNTED, pl.UInt32)),
            {},
        )

    def without_unused_chains(self) -> "Derived":
        """The same with only the chains that an open resolver has, numbered anew."""
        used = pl.concat([self.resolvers["chain_id"], self.further_chains["chain_id"]]).drop_nulls()
        is_used = np.bincount(used.to_numpy(), minlength=len(self.chains)) > 0
        ids = pl.Series(np.cumsum(is_used) - is_used, dtype=pl.UInt32)
        return replace(
            self,
            resolvers=_renumbered(self.resolvers, ids),
            chains=self.chains.with_columns(id=ids).filter(is_used),
            further_chains=_renumbered(self.further_chains, ids),
        )


@dataclass(frozen=True)
class Basis:
    """Where a scan's rows lie in the logs."""

    scan: Row[Any]
    siblings: Sequence[Row[Any]]
    reply_ids: range
    step_ids: range
    rows: int
    digest: str  # changes whenever the derived rows might


def derive(connection: Connection, basis: Basis) -> Derived:
    reader, count = StepReader(basis.scan, basis.siblings), basis.rows // _ROWS_A_PART + 1
    tallies: Tallies = defaultdict(Counter)
    title = f"deriving scan {basis.scan.id}"
    with tqdm(desc=title, total=2 * basis.rows, unit=" rows", unit_scale=True, delay=2, disable=None) as progress:
        replies = _by_target(read_replies(connection, basis.scan, basis.reply_ids), count, progress)
        steps = _by_target(reader.read(connection, basis.step_ids), count, progress)
        parts = []
        while steps:
            part_steps, part_replies = pl.concat(steps.pop(), rechunk=True), pl.concat(replies.pop(), rechunk=True)
            parts.append(_derive_part(part_steps, part_replies, reader.addresses, tallies))
            progress.update(len(part_steps) + len(part_replies))
    tallies["steps"].update(foreign=reader.foreign, checks=reader.checks)
    return _joined(parts, dict(tallies))


def _by_target(frames: Iterator[pl.DataFrame], count: int, progress: tqdm) -> list[list[pl.DataFrame]]:
    parts: list[list[pl.DataFrame]] = [[] for _ in range(count)]
    for frame in frames:
        keyed = frame.with_columns(part=pl.col("target").hash() % count)
        pieces = keyed.partition_by("part", as_dict=True, include_key=False)
        for index, part in enumerate(parts):
            part.append(pieces.get((index,), frame.clear()))
        progress.update(len(frame))
    return parts


def _derive_part(steps: pl.DataFrame, replies: pl.DataFrame, addresses: pl.Series, tallies: Tallies) -> Derived:
    best = best_replies(replies)
    answers = best.filter(pl.col("outcome") == Reply.ANSWER)
    timely = stages.timely_steps(steps, answers)
    finished = stages.finished_steps(stages.paths(stages.linked_steps(timely)), answers)
    with_chain = finished.select("target").filter(finished["row"] == finished["chain"]).unique()
    unanswered = with_chain.join(answers, on="target", how="anti")
    used = finished.join(unanswered, on="target", how="anti", maintain_order="left") if len(unanswered) else finished
    chains = stages.chains(used, addresses)
    resolvers = stages.resolvers(answers, timely, chains)
    features = stages.own_features(used, COUNTED)

    seen = timely["target"].value_counts()
    in_chains = int(np.count_nonzero(np.bincount(used["row"].to_numpy())))
    without_answer = int(seen.join(unanswered, on="target", how="semi")["count"].sum())
    unfinished = int(seen.join(with_chain, on="target", how="anti")["count"].sum())
    tallies["replies"].update(count_replies(replies, best))
    tallies["unconfirmed"].update(stages.unconfirmed(best, with_chain))
    tallies["losses"].update(incomplete_chains=len(seen) - len(with_chain), chains_without_answer=len(unanswered))
    tallies["steps"].update(
        in_chains=in_chains,
        repeated=len(timely) - in_chains - without_answer - unfinished,
        unfinished=unfinished,
        without_answer=without_answer,
        late=len(steps) - len(timely),
    )

    distinct = chains.select(_CHAIN).unique().with_row_index("id")
    chains = chains.join(distinct, on=_CHAIN).select("in_table_1", address="target", chain_id="id")
    chosen = chains.filter("in_table_1").drop("in_table_1")
    return Derived(
        resolvers.rename({"target": "address"}).join(chosen, on="address", how="left"),
        distinct,
        chains.filter(~pl.col("in_table_1")).drop("in_table_1"),
        features.select(addresses.gather(features["source"]), *COUNTED),
        tallies,
    )


def _joined(parts: list[Derived], tallies: Tallies) -> Derived:
    """Each part numbered its own chains, and here they get one numbering."""
    all_chains = pl.concat(part.chains.select(_CHAIN) for part in parts)
    distinct = all_chains.unique().sort(_CHAIN).with_row_index("id")
    ids = all_chains.join(distinct, on=_CHAIN, maintain_order="left")["id"]
    resolvers, further, start = [], [], 0
    for part in parts:
        own = ids.slice(start, len(part.chains))
        resolvers.append(_renumbered(part.resolvers, own))
        further.append(_renumbered(part.further_chains, own))
        start += len(part.chains)
    return Derived(
        pl.concat(resolvers).sort("address"),
        distinct,
        pl.concat(further).sort("address", "chain_id"),
        pl.concat(part.requesters for part in parts).group_by("address").sum().sort("address"),
        tallies,
    )


def _renumbered(rows: pl.DataFrame, ids: pl.Series) -> pl.DataFrame:
    return rows.with_columns(chain_id=ids.gather(rows["chain_id"]))
