"""Every target that replied, whatever it said: how much it sent back, and whether its answer was true."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from sqlalchemy import Connection, Row

from ...db.frames import dotted
from ...db.probed import SendingTimes
from ...db.replies import IS_CREDITED, conflicting_replies, read_repeats
from ...db.runs import runs_of
from ...protocol.names import name_to_wire
from ...protocol.outcomes import ANSWER_TTL, MOST_COPIES, Reply
from ..views.sections import share

SCHEMA = {
    "address": pl.UInt32,
    "time": pl.Float64,  # this and the next three are of its best reply
    "outcome": pl.UInt8,
    "source": pl.UInt32,
    "ttl": pl.UInt16,
    "conflicting": pl.Boolean,
    "probes": pl.UInt8,  # that drew its replies
    "probe_size": pl.UInt16,
    "packets": pl.UInt32,
    "bytes": pl.UInt32,
}
AMPLIFICATION = pl.col("bytes") / pl.col("probes") / pl.col("probe_size")
IS_REPEATER = pl.col("packets") > pl.col("probes").cast(pl.UInt32) * MOST_COPIES
IS_CHANGED = pl.col("outcome") == Reply.CHANGED
AGEING = 10  # the seconds that an answer may honestly lose in caches on its way
TOP = 10

_BANDS = (1, 2, 5, 10, 50)
_AROUND_THE_ZONE, _OPT = 12 + 17 + 4, 11  # a probe's header, first label, type and class; its EDNS record


class ResponderReader:
    def __init__(self, connection: Connection, scan: Row[Any], sending: SendingTimes) -> None:
        self.repeats, self._sending = read_repeats(connection, scan), sending
        has_edns = runs_of(connection, scan.id)[0].parameters.get("edns", False)
        self._probe_size = _AROUND_THE_ZONE + len(name_to_wire(scan.zone)) + _OPT * has_edns

    def of(self, received: pl.DataFrame, best: pl.DataFrame) -> pl.DataFrame:
        """One row for each of the best replies, with SCHEMA."""
        credited = received.filter(IS_CREDITED)
        rows = best.with_columns(probes=1, packets=1, bytes="size")
        if len(credited) > len(best):
            several = self._totals(credited.filter(pl.col("target").is_duplicated()))
            rows = rows.cast(dict.fromkeys(several.columns[1:], pl.Int64)).update(several, on="target")
        is_conflicting = pl.col("target").is_in(conflicting_replies(credited)["target"].implode())
        rows = rows.with_columns(address="target", conflicting=is_conflicting, probe_size=self._probe_size)
        return (
            rows.with_columns(pl.col("bytes").cast(pl.Int64).clip(upper_bound=2**32 - 1))
            .select(*SCHEMA)
            .cast(pl.Schema(SCHEMA))
        )

    def _totals(self, received: pl.DataFrame) -> pl.DataFrame:
        """An older file does not say which probe a reply is to, but its stretches say how many there were."""
        stored = received.group_by("target").agg(
            probes=pl.col("attempt").drop_nulls().n_unique(),
            packets=pl.len(),
            bytes=pl.col("size").cast(pl.Int64).sum(),
        )
        turns = pl.Series(self._sending.turns(stored["target"].to_numpy())).clip(1, 255)
        return stored.join(self.repeats, on="target", how="left", suffix=" more", maintain_order="left").select(
            "target",
            probes=pl.when(pl.col("probes") > 0)
            .then("probes")
            .otherwise(pl.min_horizontal(turns, "packets"))
            .cast(pl.Int64),
            **{name: pl.col(name) + pl.col(f"{name} more").fill_null(0) for name in ("packets", "bytes")},
        )


@dataclass(frozen=True)
class Amplification:
    """Of DNS messages, without their IP and UDP headers."""

    median: float | None  # of the bytes received from a target for each byte sent to it
    p99: float | None
    repeaters: int
    repeaters_share: float | None  # of all bytes received
    responders: int
    reply_packets: int
    reply_bytes: int
    distribution: dict[str, int]  # targets, by their amplification


def amplification(responders: pl.DataFrame) -> Amplification:
    factors = responders.select(AMPLIFICATION).to_series().to_numpy()
    median, p99 = np.quantile(factors, [0.5, 0.99]).tolist() if len(factors) else (None, None)
    repeated = responders.filter(IS_REPEATER)["bytes"].cast(pl.Int64)
    packets, size = (int(responders[name].cast(pl.Int64).sum()) for name in ("packets", "bytes"))
    at_most = [*(int((factors <= band).sum()) for band in _BANDS), len(factors)]
    labels = [*(f"up to {band}" for band in _BANDS), f"over {_BANDS[-1]}"]
    distribution = dict(zip(labels, np.diff([0, *at_most]).tolist(), strict=True))
    return Amplification(
        median, p99, len(repeated), share(int(repeated.sum()), size), len(factors), packets, size, distribution
    )


@dataclass(frozen=True)
class FalseAnswer:
    address: str
    targets: int


@dataclass(frozen=True)
class Manipulation:
    changed: int  # targets that gave another address, and never the server's alone
    conflicting: int  # open resolvers that gave a false reply to the same probe too
    top_answers: list[FalseAnswer]
    distinct_answers: int
    ttl: dict[str, int]  # open resolvers, by what became of the answer's TTL: kept, raised, lowered or unknown


def manipulation(responders: pl.DataFrame, false_answers: pl.DataFrame) -> Manipulation:
    counts = false_answers.group_by("answer").len().sort("len", "answer", descending=[True, False])
    ttl = responders["ttl"].filter(responders["outcome"] == Reply.ANSWER)
    raised, lowered = int((ttl > ANSWER_TTL).sum()), int((ttl < ANSWER_TTL - AGEING).sum())
    return Manipulation(
        changed=int((responders["outcome"] == Reply.CHANGED).sum()),
        conflicting=int(responders["conflicting"].sum()),
        top_answers=[FalseAnswer(*row) for row in counts.head(TOP).with_columns(dotted("answer")).rows()]
        if len(counts)
        else [],
        distinct_answers=len(counts),
        ttl={"kept": ttl.count() - raised - lowered, "raised": raised, "lowered": lowered, "unknown": ttl.null_count()},
    )
