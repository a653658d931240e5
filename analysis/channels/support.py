"""Shares of domains and of server addresses that support each channel."""

import re
from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import polars as pl
from publicsuffixlist import PublicSuffixList
from sqlalchemy import Connection, Row, select

from ...db.erasures import Erased, erased_from
from ...db.rounds import all_rounds, chosen_round
from ...db.schema.runs import runs
from ...db.store import Database
from ...protocol.channels import PREFERENCE
from ..views.intervals import wilson
from ..views.sections import share
from .verdicts import (
    DAY,
    GAPS,
    OF_THE_NAME,
    PROBED,
    TOLERANCE_DAYS,
    TRAITS,
    distinct_server_rows,
    domain_verdicts,
    on_all,
    pair_for,
    probed_verdicts,
)

_GROUPS = 15


@dataclass(frozen=True)
class Share:
    """How many support a channel, of those with a verdict."""

    share: float | None
    supported: int
    of: int
    interval: tuple[float, float] | None  # Wilson's, at 95%

    @classmethod
    def among(cls, verdicts: pl.Series) -> "Share":
        """The share of true verdicts. Unknowns stay outside the denominator."""
        hits, total = int(verdicts.sum()), verdicts.count()
        if not total:
            return cls(None, 0, 0, None)
        interval = wilson(hits, total)
        return cls(interval.value, hits, total, (interval.low, interval.high))


@dataclass(frozen=True)
class Bounds:
    """The share of all listed domains, if those without a verdict all went one way."""

    without_verdict: int
    low: float | None
    high: float | None

    @classmethod
    def around(cls, found: Share, listed: int) -> "Bounds":
        missing = listed - found.of
        return cls(missing, share(found.supported, listed), share(found.supported + missing, listed))


@dataclass(frozen=True)
class Pair:
    """The two rounds that long-term stability compares."""

    rounds: tuple[int, int]
    days: float
    same_vantage: bool


@dataclass(frozen=True)
class Group:
    """Support among the domains of one range of ranks, one TLD or one provider."""

    name: str
    measured: int
    support: dict[str, Share]
    unmeasured: int
    traits: dict[str, Share]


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


@dataclass(frozen=True)
class Channels:
    """The support for each channel in one round, by domain and by server address."""

    round: int | None
    domains: int
    measured: int
    by_domain: dict[str, Share]
    bounds: dict[str, Bounds]
    by_address: dict[str, Share]
    addresses: dict[str, int]  # by status
    unmeasured: dict[str, int]  # by reason
    reasons: dict[str, dict[str, dict[str, int]]]  # by channel, then "unsupported" or "unmeasured"
    chain: dict[str, int]
    ns_differ: Share
    unresolved_servers: int
    picks: dict[str, int]
    tolerance_days: float
    pairs: dict[int, Pair | None]
    by_rank: list[Group]
    by_tld: list[Group]
    by_provider: list[Group]
    latency_ms: dict[str, list[float]]  # percentiles 0 to 100
    rounds: list[RoundRecord]
    erased: Erased | None

    def to_json(self) -> dict[str, Any]:
        support: dict[str, Any] = {key: self.by_domain[key].share for key in (*PROBED, "none", "neither", "chain")}
        support["lts"] = {str(days): self.by_domain[f"lts_{days}"].share for days in GAPS}
        return {"domains": self.domains, "measured": self.measured, "support": support, **asdict(self)}


def _counts(values: pl.Series) -> dict[str, int]:
    return dict(values.drop_nulls().sort().value_counts(sort=True, name="_").iter_rows())


def _groups(domains: pl.DataFrame, key: pl.Expr, largest: bool = True) -> list[Group]:
    keyed = domains.with_columns(group=key)
    if largest:
        names = keyed["group"].sort().value_counts(name="size").sort("size", "group", descending=[True, False])["group"]
    else:
        names = keyed["group"].unique(maintain_order=True)

    def group(name: str) -> Group:
        rows = keyed.filter(pl.col("group") == name)
        measured = rows.filter(pl.col("live_addresses") > 0)
        support = {column: Share.among(measured[column]) for column in (*PROBED, f"lts_{GAPS[0]}")}
        traits = {column: Share.among(measured[column]) for column in (*TRAITS, *OF_THE_NAME)}
        return Group(name, len(measured), support, len(rows) - len(measured), traits)

    return list(map(group, names[:_GROUPS]))


def _providers(servers: pl.Series) -> dict[str, str]:
    """By the server's registrable domain. Some providers number theirs, such as awsdns-07.org."""
    suffixes = PublicSuffixList(only_icann=True)
    return {name: re.sub(r"-\d+\..*", "-*", suffixes.privatesuffix(name) or name) for name in servers.unique()}


def _record(connection: Connection, row: Row[Any]) -> RoundRecord:
    own = connection.execute(select(runs).where(runs.c.round_id == row.id).order_by(runs.c.started)).all()
    counters = sum((Counter(run.counters) for run in own), Counter())
    verdicts = probed_verdicts(connection, row.id)
    support = {channel: Share.among(verdicts[channel]).share for channel in PROBED}
    return RoundRecord(
        row.id,
        row.started,
        row.list_name,
        row.list_digest,
        row.size,
        row.done,
        own[-1].parameters,
        dict(counters),
        support,
    )


def analyse_channels(database: Database, round_id: int | None = None, tolerance: float = TOLERANCE_DAYS) -> Channels:
    """The result for a round, by default the latest. A pair of rounds may miss its gap by `tolerance` days."""
    with database.read() as connection:
        known = all_rounds(connection)
        chosen = chosen_round(known, round_id)
        frame = domain_verdicts(connection, chosen, tolerance)
        rows = distinct_server_rows(connection, chosen.id if chosen else 0)
        records = [_record(connection, row) for row in known]
        erased = erased_from(connection, ["servers"])
    measured = frame.filter(pl.col("live_addresses") > 0)
    hosted = frame.drop_nulls("provider")
    live = rows.filter(pl.col("status") == "live")
    addresses = live.group_by("address").agg(*map(on_all, PROBED + TRAITS), pl.col("udp_ms", "tcp_ms").median())
    timed = addresses.drop_nulls(["udp_ms", "tcp_ms"])
    # An address that is lame for one domain may be live for another.
    statuses = rows.sort(pl.col("status") != "live", "status").unique("address", keep="first")["status"]
    columns = (*PROBED, *(f"lts_{days}" for days in GAPS), "neither", "none", *TRAITS, *OF_THE_NAME)
    by_domain = {column: Share.among(measured[column]) for column in columns}
    by_domain["chain"] = Share.among(measured["chain"] == "secure")
    pairs = {days: pair_for(known, chosen, days, tolerance) if chosen else None for days in GAPS}
    decade = pl.col("rank").clip(2).sub(1).cast(pl.String).str.len_chars().clip(2)
    return Channels(
        round=chosen.id if chosen else None,
        domains=chosen.size if chosen else 0,
        measured=measured.height,
        by_domain=by_domain,
        bounds={key: Bounds.around(found, chosen.size if chosen else 0) for key, found in by_domain.items()},
        by_address={column: Share.among(addresses[column]) for column in PROBED + TRAITS},
        addresses=_counts(statuses),
        unmeasured=_counts(frame["reason"]),
        reasons={
            channel: {
                "unsupported": _counts(measured.filter(pl.col(channel).not_())[f"{channel}_reason"]),
                "unmeasured": _counts(measured.filter(pl.col(channel).is_null())[f"{channel}_reason"]),
            }
            for channel in PROBED
        },
        chain=_counts(measured["chain"]),
        ns_differ=Share.among(measured["ns_differ"]),
        unresolved_servers=int(frame["unresolved"].sum()),
        picks={channel: int((measured["pick"] == channel).sum()) for channel in (*PREFERENCE, "none")},
        tolerance_days=tolerance,
        pairs={
            days: pair
            and Pair(
                (pair[0].id, pair[1].id), (pair[1].started - pair[0].started) / DAY, pair[0].vantage == pair[1].vantage
            )
            for days, pair in pairs.items()
        },
        by_rank=_groups(
            frame,
            decade.replace_strict({n: f"{10 ** (n - 1) + 1 if n > 2 else 1:,}-{10**n:,}" for n in range(2, 11)}),
            False,
        ),
        by_tld=_groups(frame, pl.col("name").str.split(".").list.last()),
        by_provider=_groups(hosted, pl.col("provider").replace(_providers(hosted["provider"]))),
        latency_ms={
            transport: [timed[f"{transport}_ms"].quantile(n / 100, "linear") or 0.0 for n in range(101)]
            if timed.height
            else []
            for transport in ("udp", "tcp")
        },
        rounds=records,
        erased=erased,
    )
