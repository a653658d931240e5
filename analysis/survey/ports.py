"""Whether an RDNS address draws its source ports at random, as it must to resist forged answers (RFC 5452).

docs/methods.md gives the chance of a wrong verdict. A NAT in front of a sound resolver can make it weak too.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

KEPT = 32  # ports of one address
LEAST_FOR_FIXED, LEAST = 6, 12  # look-ups from one port; ports
NARROW_SPAN = 1024  # ten bits
REPEATS = 4  # of ports seen before. Among 32 drawn from 2,500, so many come 6 times in 100,000.
ONE_WAY, SMALL_STEP = 0.85, 64
VERDICTS = ("fixed", "sequential", "narrow", "random")
WEAK = VERDICTS[:3]

_QUERIES = 2 * KEPT


class FirstPorts:
    """Takes steps in the order of each server's log, and keeps every requester's first UDP queries."""

    def __init__(self) -> None:
        self._seen: dict[int, NDArray[np.int64]] = {}  # by server and then by source
        self._rows: list[pl.DataFrame] = []

    def noting(self, frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """The same frames, without `port`."""
        for steps in frames:
            rows = steps.select("source", "server", "target", "port").filter(steps["port"] > 0)
            self._rows.append(rows.clear())
            for (server,), own in rows.partition_by("server", as_dict=True).items():
                sources, seen = own["source"].to_numpy(), self._seen.get(server, np.zeros(0, np.int64))
                counts = np.bincount(sources, minlength=len(seen))
                seen = np.pad(seen, (0, len(counts) - len(seen)))
                self._rows.append(own.filter(seen[sources] < _QUERIES))
                self._seen[server] = seen + counts
            yield steps.drop("port")

    def verdicts(self) -> pl.DataFrame:
        """Source, `ports_seen`, and the verdict as `ports`. A port counts once for one target's look-up."""
        rows = pl.concat(self._rows)
        rows = _firsts(
            rows.sort(pl.col("source").cast(pl.UInt64) * 2**16 + pl.col("server"), maintain_order=True), _QUERIES
        )
        look_up = pl.col("target").cast(pl.UInt64) * 2**16 + pl.col("port")
        rows = _firsts(rows.filter((look_up ^ pl.col("source").hash()).is_first_distinct()), KEPT)
        lists = rows.set_sorted("source").group_by("source", maintain_order=True).agg(ports="port")
        seen = lists.select(pl.col("source").cast(pl.UInt32), ports_seen=pl.col("ports").list.len())
        return seen.join(port_verdicts(lists).cast({"source": pl.UInt32}), on="source", how="left")


def _firsts(rows: pl.DataFrame, count: int) -> pl.DataFrame:
    """Of each source. The rows are in the order of their sources."""
    return rows.filter(pl.col("source").ne_missing(pl.col("source").shift(count)))


def port_verdicts(lists: pl.DataFrame) -> pl.DataFrame:
    """The rows whose `ports` allow a verdict, with that in their place."""
    lists = lists.filter(pl.col("ports").list.len() >= LEAST_FOR_FIXED)
    count = lists["ports"].list.len().to_numpy().astype(np.int64)
    ports = np.full((len(lists), KEPT), np.nan)
    ports[np.arange(KEPT) < count[:, None]] = lists["ports"].explode().drop_nulls().to_numpy()
    steps = np.diff(ports)
    distinct = 1 + (np.diff(np.sort(ports)) > 0).sum(axis=1)
    span = np.fmax.reduce(ports, axis=1) - np.fmin.reduce(ports, axis=1)
    goes_one_way = np.maximum((steps > 0).sum(axis=1), (steps < 0).sum(axis=1)) >= ONE_WAY * (count - 1)
    creeps = (np.abs(steps) <= SMALL_STEP).sum(axis=1) > (count - 1) / 2
    rules = [
        (distinct == 1, "fixed"),
        (count < LEAST, ""),
        (count - distinct >= REPEATS, "narrow"),
        (goes_one_way | (creeps & (span >= NARROW_SPAN)), "sequential"),
        (span < NARROW_SPAN, "narrow"),
    ]
    verdicts = np.select([holds for holds, _ in rules], [verdict for _, verdict in rules], "random")
    return lists.with_columns(ports=pl.Series(verdicts, dtype=pl.String)).filter(pl.col("ports") != "")
