"""Whether an RDNS address draws its source ports at random, as it must to resist forged answers (RFC 5452).

docs/methods.md gives the chance of a wrong verdict. A NAT in front of a sound resolver can make it weak too.
"""

import numpy as np
import polars as pl

KEPT = 32  # ports of one address
LEAST_FOR_FIXED, LEAST = 6, 12  # look-ups from one port; ports
NARROW_SPAN = 1024  # ten bits
ONE_WAY, SMALL_STEP = 0.85, 64
VERDICTS = ("fixed", "sequential", "narrow", "random")
WEAK = VERDICTS[:3]


def first_ports(steps: pl.DataFrame) -> pl.DataFrame:
    """Source, time and port of each requester's first UDP queries. A port counts once for one target's look-up."""
    early = steps.select("source", "target", "time", "port", "row").filter(pl.col("port") > 0).sort("row")
    early = early.filter(pl.int_range(pl.len()).over("source") < 2 * KEPT)
    return early.unique(["source", "target", "port"], keep="first", maintain_order=True).select(
        "source", "time", "port"
    )


def port_lists(ports: pl.DataFrame, addresses: pl.Series) -> pl.DataFrame:
    """Address, and its `ports` in the order of time."""
    lists = ports.sort("time", maintain_order=True).group_by("source").agg(ports=pl.col("port").head(KEPT))
    return lists.select(address=addresses.gather(lists["source"]), ports="ports").sort("address")


def port_verdicts(lists: pl.DataFrame) -> pl.DataFrame:
    """Address, and its verdict as `ports`, for those that have one."""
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
        (distinct <= count / 2, "narrow"),
        (goes_one_way | (creeps & (span >= NARROW_SPAN)), "sequential"),
        (span < NARROW_SPAN, "narrow"),
    ]
    verdicts = np.select([holds for holds, _ in rules], [verdict for _, verdict in rules], "random")
    return lists.with_columns(ports=pl.Series(verdicts, dtype=pl.String)).filter(pl.col("ports") != "")
