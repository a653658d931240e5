"""How each round was measured, and the reasons that this gives to doubt its figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl
from sqlalchemy import Connection, select

from ...db.rounds import Round
from ...db.runs import total_counters
from ...db.schema.runs import runs
from ...protocol.channels import RATE_LIMITED
from ..views.cautions import Caution
from ..views.sections import counted
from .shares import Support
from .verdicts import IS_LIVE, PROBED

_DECIDING = ("trust_anchor", "resolver", "tls", "allow_reserved")  # options that decide what gets a verdict
_NO_CONNECTION = ("timed out", "connection refused", "connection reset", "closed without an answer")


@dataclass(frozen=True)
class RoundRecord:
    """How one round was measured, and the support that it found."""

    id: int
    started: float
    list_name: str
    list_digest: str
    domains: int
    done: int
    parameters: dict[str, Any]
    counters: dict[str, int]
    support: dict[str, float | None]
    name: str | None
    vantage: str
    shards: int
    mixed_options: list[str]  # those that only some of its shards or resumed runs had


def round_record(connection: Connection, round_: Round, domains: pl.DataFrame) -> RoundRecord:
    own = connection.execute(select(runs).where(runs.c.round_id.in_(round_.ids)).order_by(runs.c.started)).all()
    return RoundRecord(
        round_.id,
        round_.started,
        round_.shards[0].list_name,
        round_.shards[0].list_digest,
        round_.size,
        round_.done,
        own[-1].parameters,
        dict(total_counters(own)),
        {channel: Support.among(domains[channel]).share for channel in PROBED},
        round_.name,
        round_.vantage,
        len(round_.shards),
        [key for key in _DECIDING if len({bool(run.parameters.get(key)) for run in own if run.stored}) > 1],
    )


def round_cautions(
    round_: Round, record: RoundRecord, domains: pl.DataFrame, servers: pl.DataFrame
) -> Iterator[Caution]:
    def caution(kind: str, text: str) -> Caution:
        return Caution(kind, f"Round {round_.label} {text}.")

    progress = f"{round_.done:,} of {round_.size:,} domains"
    if missing := round_.missing_shards:
        shards = ", ".join(f"{shard}/{round_.shards[0].shards}" for shard in missing[:10])
        yield caution("missing_shards", f"lacks {counted(len(missing), 'shard')} ({shards}), and has {progress}")
    if any(shard.done < shard.size for shard in round_.shards):
        yield caution("unfinished_round", f"is unfinished: {progress}, top ranks first")
    if len({shard.list_digest for shard in round_.shards}) > 1:
        yield caution("mixed_lists", "joins shards of different lists")
    if record.mixed_options:
        options = " and ".join(f"--{key.replace('_', '-')}" for key in record.mixed_options)
        yield caution("mixed_options", f"had {options} for only some of its domains")
    if invalid := record.parameters["invalid"]:
        yield caution("unreadable_rows", f"left out {counted(invalid, 'row')} of the list that could not be read")
    if errors := record.counters.get("errors"):
        yield caution("unexpected_errors", f"met an unexpected error at {counted(errors, 'domain')}")
    if limited := _domains_with(domains, RATE_LIMITED):
        text = f"lacks verdicts for {counted(limited, 'domain')}, whose servers kept limiting us"
        yield caution("rate_limited", f"{text}; a lower --server-rate may help")
    if ours := _domains_with(domains, "no TCP from this vantage point", "local error", "our own network kept failing"):
        yield caution("own_network", f"lacks verdicts for {counted(ours, 'domain')}, through our own network's faults")
    if unreachable := servers.filter(status="unreachable")["address"].n_unique():
        yield caution("unreachable", f"could not reach {unreachable:,} of the servers' addresses, as without IPv6")
    if doubtful := _failed_at_working_addresses(servers):
        text = f"counts {counted(doubtful, 'domain')} as dead or without TCP at addresses that served others"
        yield caution("possible_rate_limit", f"{text}; a rate limit may have caused that")


def _domains_with(domains: pl.DataFrame, *reasons: str) -> int:
    return domains.filter(pl.any_horizontal(pl.col("^.*reason$").is_in(reasons))).height


def _failed_at_working_addresses(servers: pl.DataFrame) -> int:
    """A connection does not depend on the domain. Silence may: a few dead domains are stale delegations."""
    no_tcp = pl.col("tcp_reason").is_in(_NO_CONNECTION) & pl.col("tcp").any().over("address")
    is_dead = pl.col("status") == "dead"
    is_common = is_dead.sum().over("address") >= pl.max_horizontal(3, pl.len().over("address") / 10)
    return servers.filter(no_tcp | (is_dead & is_common & IS_LIVE.any().over("address")))["name"].n_unique()
