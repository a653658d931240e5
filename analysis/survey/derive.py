"""Runs one scan's logs through the stages of chains.py, and accounts for every step and reply.

Rows are split by target into parts, and each part is derived alone, so that a survey of all IPv4 fits in memory.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from sqlalchemy import Connection, Row
from tqdm import tqdm

from ...db.frames import first_rows
from ...db.probed import SendingTimes
from ...db.replies import best_replies, count_replies, read_false_answers, read_replies
from ...protocol.outcomes import Reply
from . import chains as stages
from . import clocks
from .derived import SCHEMAS, WIDTH, Derived, Tallies, in_address_order, renumbered
from .onlookers import habitual_onlookers, possibly_watched, unanswered_lookups
from .ports import FirstPorts
from .responders import IS_CHANGED, ResponderReader
from .steps import COUNTED, StepReader

_ROWS_A_PART = 400_000
_CHAIN = ["egress", "exhausted"]
_IS_ANSWER = pl.col("outcome") == Reply.ANSWER


@dataclass(frozen=True)
class Basis:
    """Where a scan's rows lie in the logs."""

    scan: Row[Any]
    siblings: Sequence[Row[Any]]
    servers: Sequence[int]  # the ids of all probe servers' runs
    reply_ids: range
    step_ids: range
    rows: int
    digest: str  # changes whenever the derived rows might


def derive(connection: Connection, basis: Basis) -> Derived:
    reader, count = StepReader(basis.scan, basis.siblings, basis.servers), basis.rows // _ROWS_A_PART + 1
    tallies: Tallies = defaultdict(Counter)
    title = f"deriving scan {basis.scan.id}"
    with tqdm(desc=title, total=2 * basis.rows, unit=" rows", unit_scale=True, delay=2, disable=None) as progress:
        replies = _by_target(read_replies(connection, basis.scan, basis.reply_ids), count, progress)
        steps = _by_target((ports := FirstPorts()).noting(reader.read(connection, basis.step_ids)), count, progress)
        parts, delays, sending = [], [], SendingTimes(connection, basis.scan)
        responders = ResponderReader(connection, basis.scan, sending)
        while steps:
            part_steps, part_replies = pl.concat(steps.pop(), rechunk=True), pl.concat(replies.pop(), rechunk=True)
            part = _Part(part_steps, part_replies, sending)
            parts.append(part.derived(reader.addresses, responders))
            delays.append(part.delays)
            part.count(tallies)
            progress.update(len(part_steps) + len(part_replies))
    tallies["steps"].update(foreign=reader.foreign, checks=reader.checks)
    offsets = pl.concat(delays).group_by("server").agg(pl.col("ahead").median().round(3))
    tallies["replies"]["duplicate"] += int(responders.repeats["packets"].sum())
    whole = _joined(parts, reader.addresses, ports.verdicts())
    lying = whole.responders.filter(IS_CHANGED | pl.col("conflicting"))
    false_answers = read_false_answers(connection, basis.scan, basis.reply_ids if len(lying) else range(0))
    return replace(
        whole,
        responders=whole.responders.with_columns(scan=pl.lit(basis.scan.id, pl.UInt32)),
        false_answers=false_answers.join(lying, on="address", how="semi", maintain_order="left"),
        tallies=dict(tallies),
        clock_offsets={basis.servers[place]: ahead for place, ahead in offsets.rows()},
    )


def _by_target(frames: Iterator[pl.DataFrame], count: int, progress: tqdm) -> list[list[pl.DataFrame]]:
    parts: list[list[pl.DataFrame]] = [[] for _ in range(count)]
    for frame in frames:
        keyed = frame.with_columns(part=pl.col("target").hash() % count)
        pieces = keyed.partition_by("part", as_dict=True, include_key=False)
        for index, part in enumerate(parts):
            part.append(pieces.get((index,), frame.clear()))
        progress.update(len(frame))
    return parts


class _Found(NamedTuple):
    """What one part adds to Derived. Its chains are text, and its requesters go by their numbers in the steps."""

    resolvers: pl.DataFrame
    chains: pl.DataFrame
    further_chains: pl.DataFrame
    requesters: pl.DataFrame
    onlookers: pl.DataFrame
    responders: pl.DataFrame


class _Part:
    """The steps and replies of some targets, taken through the stages."""

    def __init__(self, steps: pl.DataFrame, replies: pl.DataFrame, sending: SendingTimes) -> None:
        self._replies, self._best = replies, best_replies(replies)
        best_answers = self._best.filter(_IS_ANSWER)
        self.delays = clocks.answer_delays(steps, best_answers)
        aligned = clocks.on_one_clock(steps, self.delays)
        delays = self.delays if aligned is steps else clocks.answer_delays(aligned, best_answers)
        self._offset, self._sampled = clocks.ahead_of_scanner(delays), delays["target"]
        self._open = self._by_servers_clock(best_answers)

        steps = stages.with_answers(aligned, self._open)
        is_timely = stages.is_timely(steps)
        self._late = steps.filter(~is_timely)
        self._timely = stages.linked_steps(steps.filter(is_timely))
        answers = replies.filter(_IS_ANSWER)
        answers = self._open if len(answers) == len(self._open) else self._by_servers_clock(answers)
        paths = stages.paths(self._timely)
        gear = habitual_onlookers(paths, self._best["target"])
        finished, self._onlooking = stages.finished_steps(paths, answers, gear)
        is_of_open = self._timely["answered"].is_not_null().gather(finished["row"])
        self._unused = finished.filter(~is_of_open)
        self._used = finished.filter(is_of_open)
        unanswered = self._timely.filter(pl.col("answered").is_null())
        is_looked_up = unanswered["target"].is_in(self._looked_up(unanswered, sending).implode())
        self._lookups, self._unanswered = unanswered.filter(is_looked_up), unanswered.filter(~is_looked_up)
        onlookers = (self._onlooking, self._lookups, self._late)
        self._onlookers = pl.concat(rows.select("source", "target") for rows in onlookers).unique()

    def _by_servers_clock(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows.with_columns(time=rows["time"] + pl.Series(self._offset.at(rows["time"].to_numpy())))

    def _looked_up(self, unanswered: pl.DataFrame, sending: SendingTimes) -> pl.Series:
        def first_steps(steps: pl.DataFrame) -> pl.DataFrame:
            steps = steps.unique("target", keep="first")
            sent = self._by_servers_clock(pl.DataFrame({"time": sending.of(steps["target"].to_numpy())}))
            return steps.with_columns(delay=(steps["time"] - sent["time"]).fill_nan(None))

        if unanswered.is_empty():
            return unanswered["target"]
        usual = first_steps(self._timely.filter(pl.col("target").is_in(self._sampled.implode())))["delay"]
        serving, onlooking = self._used["source"].unique(), self._onlooking["source"].unique()
        return unanswered_lookups(first_steps(unanswered), usual, serving, onlooking)

    def derived(self, addresses: pl.Series, responders: ResponderReader) -> _Found:
        chains = stages.chains(self._used, addresses)
        resolvers = stages.resolvers(self._open, self._timely, chains)
        features, onlookers = stages.own_features(self._used, COUNTED), self._onlookers["source"].value_counts()
        distinct, ids = _numbered(chains, in_order=False)
        chains = chains.select("in_table_1", address="target", chain_id=ids)
        chosen = chains.filter("in_table_1").drop("in_table_1")
        return _Found(
            resolvers=resolvers.rename({"target": "address"}).with_columns(
                chosen["chain_id"].gather(first_rows(chosen["address"], resolvers["target"]))
            ),
            chains=distinct,
            further_chains=chains.filter(~pl.col("in_table_1")).drop("in_table_1"),
            requesters=features,
            onlookers=onlookers.select(address=addresses.gather(onlookers["source"]), targets="count"),
            responders=responders.of(self._replies, self._best),
        )

    def count(self, tallies: Tallies) -> None:
        """Adds each reply and each step to one tally."""
        timely, unanswered = self._timely, self._unanswered
        is_used = np.zeros(len(timely), bool)
        is_used[self._used["row"].to_numpy()] = True
        spare = timely.filter(~pl.Series(is_used) & timely["answered"].is_not_null())  # of open resolvers
        onlooking = spare["row"].is_in(self._onlooking["row"].implode())
        spare = spare.filter(~onlooking)
        chainless = spare.join(self._used.select("target"), on="target", how="anti") if len(spare) else spare
        finished = unanswered.join(self._unused, on="target", how="semi")
        unfinished = pl.concat([chainless, unanswered.join(finished, on="target", how="anti")])
        tallies["replies"].update(count_replies(self._replies, self._best))
        tallies["unconfirmed"].update(stages.unconfirmed(self._best, finished))
        tallies["losses"].update(
            incomplete_chains=unfinished["target"].n_unique(), chains_without_answer=finished["target"].n_unique()
        )
        tallies["targets"].update(
            unanswered=unanswered["target"].n_unique(),
            unanswered_and_silent=unanswered.join(self._best, on="target", how="anti")["target"].n_unique(),
            looked_up=self._onlookers["target"].n_unique(),
            possibly_watched=possibly_watched(self._used),
            judged_again=int(self._open["is_judged_again"].sum()),
        )
        tallies["steps"].update(
            in_chains=int(is_used.sum()),
            repeated=len(spare) - len(chainless),
            onlookers=int(onlooking.sum()) + len(self._lookups),
            unfinished=len(unfinished),
            without_answer=len(finished),
            late=len(self._late),
        )


def _numbered(chains: pl.DataFrame, in_order: bool = True) -> tuple[pl.DataFrame, pl.Series]:
    """The distinct ones, and the place among them of each row."""
    same_egress = first_rows(chains["egress"], chains["egress"]).cast(pl.UInt64) * 2 + chains["exhausted"]
    firsts = first_rows(same_egress, same_egress)
    distinct = chains.select(_CHAIN).with_row_index("first").filter(pl.col("first") == firsts)
    distinct = distinct.sort(_CHAIN) if in_order else distinct
    return distinct.drop("first"), first_rows(distinct["first"], firsts)


def _joined(parts: list[_Found], addresses: pl.Series, ports: pl.DataFrame) -> Derived:
    """Each part numbered its own chains, and here they get one numbering."""
    distinct, ids = _numbered(pl.concat(part.chains for part in parts))
    resolvers, further, start = [], [], 0
    for part in parts:
        own = ids.slice(start, len(part.chains))
        resolvers.append(renumbered(part.resolvers, own))
        further.append(renumbered(part.further_chains, own))
        start += len(part.chains)
    features = pl.concat(part.requesters for part in parts).group_by("source").sum()
    sources = addresses.to_frame("address").with_row_index("source")
    sources = sources.join(ports, "source", "left").join(features, "source", "left").select(*SCHEMAS["sources"])
    sources = in_address_order(sources.with_columns(pl.col("ports_seen").fill_null(0)).cast(SCHEMAS["sources"]))
    return replace(
        Derived.empty(),
        resolvers=pl.concat(resolvers).sort("address"),
        chains=pl.concat(
            [Derived.empty().chains, *(_by_rows(rows, sources) for rows in distinct.iter_slices(_ROWS_A_PART))],
            rechunk=True,
        ),
        further_chains=pl.concat(further).sort("address", "chain_id"),
        sources=sources,
        onlookers=pl.concat(part.onlookers for part in parts).group_by("address").sum().sort("address"),
        responders=pl.concat(part.responders for part in parts).sort("address"),
    )


def _by_rows(chains: pl.DataFrame, sources: pl.DataFrame) -> pl.DataFrame:
    """The chains as Derived has them."""
    requesters = chains["egress"].str.split(" ")
    sizes = requesters.list.len().to_numpy().astype(np.int64)
    places = np.where(np.arange(WIDTH) < sizes[:, None], np.arange(WIDTH), 0)
    egress = first_rows(sources["address"], requesters.explode()).to_numpy()[
        (np.cumsum(sizes) - sizes)[:, None] + places
    ]
    return pl.DataFrame({"egress": egress, "size": sizes, "exhausted": chains["exhausted"]}).cast(SCHEMAS["chains"])
