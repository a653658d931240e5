"""Reads a profile's two logs into the frames that evidence.py describes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dns.rdatatype
import numpy as np
import polars as pl
from sqlalchemy import Connection, Row

from ...db.columns import Bits, read_chunks
from ...db.frames import ipv4_number
from ...db.log_index import LogIndex, Span, of_scan_number
from ...db.questions import QUESTION, read_questions
from ...db.schema.arrivals import arrivals
from ...protocol.outcomes import Arrival
from ...protocol.probe import ProbeKey
from ...protocol.questions import MOST_LABELS, MOST_NUMBERS, Question
from .evidence import with_calm

_COLUMNS = {
    "target": Bits("target", 32),
    "tag": Bits.lowest("tag", 32),
    "time": ("time", pl.Float64),
    "server": Bits("run_id", 32),
    "question": Bits("asked", 4),
    "depth": Bits("step", 2),
    "tcp": Bits("tcp", 1),
    "for_address": Bits(f"qtype = {dns.rdatatype.A:d}", 1),
    "for_dnssec": Bits(f"qtype IN ({dns.rdatatype.DS:d}, {dns.rdatatype.DNSKEY:d})", 1),
    "source": ("source", pl.String),
}


class Logs(NamedTuple):
    questions: pl.DataFrame
    arrivals: pl.DataFrame
    key_askers: pl.Series  # the addresses that have asked for the bogus zone's key
    has_deep_zone: bool = False


def read_logs(connection: Connection, index: LogIndex, profiles: Sequence[Row[Any]]) -> tuple[Logs, pl.DataFrame]:
    """Also gives the questions of --software and --amplification, with `was_calm`.

    `profiles` come oldest first. For each of the three, a resolver counts as of the latest that asked it.
    """
    asked, arrived, versions, large = [], [], [], []
    is_for_traits, is_version = pl.col("question") < Question.VERSION, pl.col("question") == Question.VERSION
    for profile in reversed(profiles):
        own, caused = read_questions(connection, profile), _arrivals(connection, index, profile).filter(is_for_traits)
        extras = own.filter(~is_for_traits)
        extras = with_calm(own if len(extras) else extras, caused).filter(~is_for_traits)
        parts = own.filter(is_for_traits), extras.filter(is_version), extras.filter(~is_version)
        for rows, kept in zip(parts, (asked, versions, large), strict=True):
            for later in kept:
                rows = rows.join(later, on="target", how="anti", maintain_order="left")
            kept.append(rows)
        arrived.append(caused.join(asked[-1], on="target", how="semi", maintain_order="left"))
    is_for_key, ids = f"outcome = {Arrival.BOGUS_KEY:d}", index.bogus_keys.get(0, Span()).ids
    keys = pl.concat(read_chunks(connection, arrivals, {"source": _COLUMNS["source"]}, is_for_key, ids))
    is_deep = any(profile.zone.count(".") >= MOST_LABELS for profile in profiles)
    return Logs(pl.concat(asked), pl.concat(arrived), keys["source"].unique(), is_deep), pl.concat([*versions, *large])


def _arrivals(connection: Connection, index: LogIndex, profile: Row[Any]) -> pl.DataFrame:
    key, frames = ProbeKey(profile.key), []
    ours = f"outcome = {Arrival.PROFILE:d} AND {of_scan_number(key.number)}"
    for frame in read_chunks(connection, arrivals, _COLUMNS, ours, index.questions.get(key.number, Span()).ids):
        tags = frame["tag"].to_numpy().astype(np.uint64) | np.uint64(key.number << 32)
        frame = frame.with_columns(number=key.attempts(frame["target"].to_numpy(), tags))
        frames.append(
            frame.filter(pl.col("number").is_between(0, MOST_NUMBERS - 1))
            .with_columns(
                pl.col("number").cast(pl.UInt8),
                ipv6=pl.col("source").str.contains(":", literal=True),
                by_target=ipv4_number(pl.col("source")).eq_missing(pl.col("target")),
            )
            .drop("tag")
        )
    return _on_one_clock(pl.concat(frames))


def _on_one_clock(arrivals: pl.DataFrame) -> pl.DataFrame:
    """The questions that reached two servers set their clocks against each other, to within a look-up's time.

    That is too rough to order the steps of one look-up. So each server's log keeps its order, and across servers a
    part of a name comes before the whole.
    """
    if arrivals["server"].n_unique() < 2:
        return arrivals.drop("server")
    firsts = arrivals.group_by(*QUESTION, "server").agg(pl.col("time").min())
    gaps = firsts.with_columns(gap=pl.col("time") - pl.col("time").min().over(QUESTION))
    ahead = gaps.filter(pl.len().over(QUESTION) > 1).group_by("server").agg(ahead=pl.col("gap").median())
    return (
        arrivals.join(ahead, on="server", how="left", maintain_order="left")
        .with_columns(pl.col("time") - pl.col("ahead").fill_null(0))
        .sort(pl.col("depth").cum_max().over(*QUESTION, "question", "server"), maintain_order=True)
        .drop("server", "ahead")
    )
