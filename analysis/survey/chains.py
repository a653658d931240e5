"""Rebuilds each probe's chain from the server's arrivals, and pairs it with the scanner's reply.

Rows are split by target into parts, and each part is joined alone, so that a survey of all IPv4 fits
in memory. A probe is one number: its target, then its scan's rank in time.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from sqlalchemy import Connection, Row, select

from ...db.columns import last_id, read_chunks
from ...db.replies import best_replies
from ...db.schema import arrivals, replies, runs
from ...protocol.addresses import to_number
from ...protocol.outcomes import CHAIN_SECONDS, Arrival, Reply
from ...protocol.probe import ProbeKey
from ...protocol.rule import MAX_CHAIN

KINDS = ("resolver", "forwarder", "transparent_forwarder")
UNKNOWN_KIND = len(KINDS)
FEATURES = ("cookie", "mixed_case", "client_subnet", "dnssec_ok")
WIDTH = MAX_CHAIN + 1

_ROWS_A_PART = 500_000
_STEPS = (Arrival.CHALLENGED, Arrival.ACCEPTED, Arrival.EXHAUSTED)

# SQLite's cost is by the column, so numbers travel two or more to a word.
_TARGET_AND_TIME = ("ifnull(target, 0) << 32 | time", pl.Int64)
_TARGET = pl.col("head").reinterpret(signed=False) // 2**32
_TIME = (pl.col("head") & 0xFFFFFFFF).cast(pl.UInt32)


@dataclass(frozen=True)
class Chains:
    """One entry for each open resolver. An address open in several scans keeps its latest."""

    address: NDArray[np.uint32]
    kind: NDArray[np.uint8]  # an index into KINDS, or UNKNOWN_KIND
    size: NDArray[np.uint8]  # distinct requesters; 0 where no whole chain is in the log
    egress: NDArray[np.uint32]  # WIDTH indices into `sources` a row, in order; a short row repeats its first
    sources: list[str]
    features: NDArray[np.uint8]  # by source, one bit for each of FEATURES
    limit: int  # the fewest challenges after which the server cut a chain short
    replies: Counter[str]
    arrivals: Counter[str]
    losses: Counter[str]


def read_chains(connection: Connection, scans: Sequence[Row[Any]]) -> Chains:
    """`scans` are those to analyse, oldest first."""
    return _Reader(connection, scans).chains()


class _Reader:
    def __init__(self, connection: Connection, scans: Sequence[Row[Any]]) -> None:
        self._connection, self._scans = connection, scans
        self._parts = last_id(connection, arrivals) // _ROWS_A_PART + 1
        self._sources = pl.DataFrame(schema={"text": pl.String, "source": pl.UInt32})
        self._features = np.zeros(0, np.uint8)
        self._limit = MAX_CHAIN
        self._replies: Counter[str] = Counter()
        self._arrivals: Counter[str] = Counter()
        self._losses: Counter[str] = Counter()

    def chains(self) -> Chains:
        reply_parts = self._split(self._read_replies())
        step_parts = self._split(self._read_steps())
        sources = self._sources["text"].to_list()
        numbers = np.array([-1 if ":" in text else to_number(text) for text in sources] or [-1])
        parts = [
            self._pair(pl.concat(reply_parts.pop()), pl.concat(step_parts.pop()), numbers) for _ in range(self._parts)
        ]
        address, kind, size, egress = (np.concatenate(column) for column in zip(*parts, strict=True))
        return Chains(
            address, kind, size, egress, sources, self._features, self._limit,
            self._replies, self._arrivals, self._losses,
        )  # fmt: skip

    def _split(self, frames: Iterator[pl.DataFrame]) -> list[list[pl.DataFrame]]:
        parts: list[list[pl.DataFrame]] = [[] for _ in range(self._parts)]
        for frame in frames:
            keyed = frame.with_columns(part=(pl.col("probe") // 2**32).hash() % self._parts)
            pieces = keyed.partition_by("part", as_dict=True, include_key=False)
            for index, part in enumerate(parts):
                part.append(pieces.get((index,), frame.clear()))
        return parts

    def _read_replies(self) -> Iterator[pl.DataFrame]:
        rank_of = {scan.id: rank for rank, scan in enumerate(self._scans)}
        own = self._connection.execute(select(runs.c.id, runs.c.scan_id).where(runs.c.scan_id.in_(rank_of)))
        ranks = {run.id: rank_of[run.scan_id] for run in own}
        columns = {
            "head": _TARGET_AND_TIME,
            "code": ("run_id * 256 + outcome * 2 + (source IS NOT target)", pl.UInt64),
        }
        for frame in read_chunks(self._connection, replies, columns, f"run_id IN ({_listed(ranks)})"):
            frame = frame.select(
                replied=_TIME,
                probe=_TARGET * 2**32 + (pl.col("code") // 256).replace_strict(ranks, return_dtype=pl.UInt64),
                reply=(pl.col("code") % 256 // 2).cast(pl.UInt8),
                elsewhere=pl.col("code") % 2 == 1,
            )
            credited = pl.col("reply") < Reply.OTHER_SCAN
            _tally(self._replies, Reply, frame.filter(~credited)["reply"])
            yield frame.filter(credited)

    def _read_steps(self) -> Iterator[pl.DataFrame]:
        keys = [ProbeKey(scan.key) for scan in self._scans]
        features = "cookie + 2 * mixed_case + 4 * (client_subnet IS NOT NULL) + 8 * dnssec_ok"
        columns = {
            "head": _TARGET_AND_TIME,
            "text": ("source", pl.String),
            # Within one probe and one step, 31 bits of a MAC tell challenges apart.
            "links": ("(ifnull(asked, 0) & 0x7FFFFFFF) << 32 | (ifnull(issued, 0) & 0x7FFFFFFF)", pl.UInt64),
            "rest": (f"outcome + 16 * ifnull(step, 0) + 256 * ({features}) + 4096 * ifnull(tag, 0)", pl.UInt64),
        }
        for frame in read_chunks(self._connection, arrivals, columns, "1"):
            frame = frame.select(
                "text",
                "links",
                time=_TIME,
                target=_TARGET.cast(pl.UInt32),
                tag=pl.col("rest") // 4096,
                code=(pl.col("rest") % 4096).cast(pl.UInt16),
                outcome=(pl.col("rest") % 16).cast(pl.UInt8),
            )
            _tally(self._arrivals, Arrival, frame["outcome"])
            frame = frame.filter(pl.col("outcome").is_in([int(outcome) for outcome in _STEPS]))
            ranks = np.zeros(len(frame), np.uint64)
            targets, tags = frame["target"].to_numpy(), frame["tag"].to_numpy()
            for rank, key in enumerate(keys, 1):
                found = np.zeros(len(frame), np.uint8)
                key.mark_authentic(targets, tags, found)
                ranks[found == 1] = rank
            self._losses["foreign_steps"] += int((ranks == 0).sum())
            frame = self._numbered(frame.with_columns(rank=ranks).filter(pl.col("rank") > 0))
            yield frame.select(
                "time",
                "source",
                "outcome",
                probe=pl.col("target").cast(pl.UInt64) * 2**32 + pl.col("rank") - 1,
                step=(pl.col("code") // 16 % 16).cast(pl.UInt8),
                asked=(pl.col("links") // 2**32).cast(pl.UInt32),
                issued=(pl.col("links") % 2**32).cast(pl.UInt32),
            )

    def _numbered(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Gives each source a number, and notes the features that it used."""
        frame = frame.join(self._sources, on="text", how="left", maintain_order="left")
        new = frame.filter(pl.col("source").is_null()).select("text").unique(maintain_order=True)
        if len(new):
            new = new.with_row_index("source", len(self._sources)).select(self._sources.columns)
            self._sources = pl.concat([self._sources, new], rechunk=True)
            known = frame.select("text").join(new, on="text", how="left", maintain_order="left")["source"]
            frame = frame.with_columns(pl.col("source").fill_null(known))
        self._features = np.pad(self._features, (0, len(new)))
        np.bitwise_or.at(self._features, frame["source"].to_numpy(), (frame["code"] // 256).cast(pl.UInt8).to_numpy())
        return frame

    def _pair(self, heard: pl.DataFrame, steps: pl.DataFrame, numbers: NDArray[np.int64]) -> tuple[NDArray[Any], ...]:
        best = best_replies(heard.rename({"reply": "outcome", "replied": "time"}), "probe")
        best = best.rename({"outcome": "reply", "time": "replied"})
        self._replies["duplicate"] += len(heard) - len(best)
        _tally(self._replies, Reply, best["reply"])
        answered = best.filter(pl.col("reply") == Reply.ANSWER)

        # Security products look names up again hours later. A resumed scan does too, but gets a reply.
        steps = steps.sort("probe", maintain_order=True)  # so that each probe's steps are one run
        starts = np.flatnonzero(steps.select(pl.col("probe").ne_missing(pl.col("probe").shift())).to_series())
        seen = steps.select(pl.col("probe").gather(starts))
        replied = seen.join(answered, on="probe", how="left", maintain_order="left")["replied"].fill_null(0)
        times = steps["time"].to_numpy()
        deadline = np.maximum(np.minimum.reduceat(times, starts), replied.to_numpy()) + CHAIN_SECONDS
        in_time = times <= np.repeat(deadline, np.diff(starts, append=len(steps)))
        self._losses["late_steps"] += int((~in_time).sum())

        probes, egress, size = self._walk(steps.filter(in_time))
        whole = pl.DataFrame({"probe": probes}).with_row_index("row")
        own = numbers[steps["source"].to_numpy()] == (steps["probe"] // 2**32).cast(pl.Int64).to_numpy()
        seen = seen.with_columns(own=np.logical_or.reduceat(own & in_time, starts))
        self._losses["incomplete_chains"] += len(seen) - len(whole)
        self._losses["chains_without_answer"] += len(whole.join(answered, on="probe", how="anti"))

        found = (
            answered.with_columns(address=(pl.col("probe") // 2**32).cast(pl.UInt32))
            .sort("probe")
            .unique("address", keep="last")
            .join(seen, on="probe", how="left")
            .join(whole, on="probe", how="left")
        )
        kind = (
            pl.when("elsewhere").then(2).when(pl.col("own")).then(0).when(pl.col("row").is_not_null()).then(1)
        ).otherwise(UNKNOWN_KIND)
        rows = found["row"].fill_null(len(whole)).to_numpy()  # one past the end: a row of zeros
        return (
            found["address"].to_numpy(),
            found.select(kind.cast(pl.UInt8)).to_series().to_numpy(),
            np.pad(size, (0, 1))[rows],
            np.pad(egress, ((0, 1), (0, 0)))[rows],
        )

    def _walk(self, steps: pl.DataFrame) -> tuple[NDArray[np.uint64], NDArray[np.uint32], NDArray[np.uint8]]:
        """From each probe's first final answer back to its first query, along the challenges asked for."""
        is_end = pl.col("outcome") != Arrival.CHALLENGED
        ends = steps.filter(is_end).sort("time", maintain_order=True).unique("probe", keep="first")
        issued = steps.filter(~is_end).with_row_index("order")
        lengths = ends["step"].to_numpy()
        last = ends["source"].to_numpy()
        egress = np.zeros((len(ends), WIDTH), np.uint32)
        egress[np.arange(len(ends)), lengths] = last
        waiting = ends.with_row_index("row").select("row", "probe", "step", "asked")
        reached = waiting.clear()
        for step in range(MAX_CHAIN, 0, -1):
            asking = pl.concat([reached, waiting.filter(pl.col("step") == step)])
            earlier = issued.filter(pl.col("step") == step - 1)
            linked = asking.select("row", "probe", issued="asked").join(earlier, on=["probe", "issued"])
            if np.bincount(linked["row"].to_numpy()).max(initial=0) > 1:  # a retransmission got the same challenge
                linked = linked.sort("order").unique("row", keep="first")
            egress[linked["row"].to_numpy(), step - 1] = linked["source"].to_numpy()
            reached = linked.select(waiting.columns)
        whole = np.zeros(len(ends), bool)
        whole[reached["row"].to_numpy()] = True
        exhausted = (ends["outcome"] == Arrival.EXHAUSTED).to_numpy()
        size = (lengths + exhausted).astype(np.uint8)
        inside = np.arange(WIDTH) < size[:, None]
        # Two addresses with one mark would end a chain too early; the full addresses show it.
        whole &= ((egress == last[:, None]) & inside).any(axis=1)
        self._limit = int(lengths[whole & exhausted].min(initial=self._limit))
        return ends["probe"].to_numpy()[whole], np.where(inside, egress, egress[:, :1])[whole], size[whole]


def _tally(counts: Counter[str], codes: type[Arrival] | type[Reply], column: pl.Series) -> None:
    for code, count in column.value_counts().iter_rows():
        counts[codes(code).name.lower()] += count


def _listed(numbers: dict[int, int]) -> str:
    return ", ".join(map(str, numbers))
