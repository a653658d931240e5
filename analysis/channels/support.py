"""Shares of domains and of server addresses that support each channel."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import polars as pl
from sqlalchemy import Connection

from ...db.erasures import Erased, erased_from
from ...db.rounds import Round, RoundChoice, all_rounds, chosen_round
from ...db.store import Database
from ...inputs.as_tables.table import AsTable
from ...protocol.channels import PREFERENCE
from ..views.cautions import Caution
from ..views.sections import counted
from .providers import dependence, with_operators
from .records import RoundRecord, round_cautions, round_record
from .rows import distinct, server_rows
from .shares import Bounds, Group, Support, by_own_servers, groups, largest_first
from .stability import TOLERANCE_DAYS, Pair, days_between
from .verdicts import (
    IS_LIVE,
    IS_MEASURED,
    MAY_BE_LIVE,
    OF_THE_NAME,
    PROBED,
    TRAITS,
    RoundVerdicts,
    on_all,
    round_verdicts,
)

GROUPINGS = ("by_rank", "by_tld", "by_provider", "by_as")


@dataclass(frozen=True)
class Channels:
    """The support for each channel in one round, by domain and by server address."""

    round: int | None
    name: str | None
    domains: int
    measured: int
    by_domain: dict[str, Support]
    bounds: dict[str, Bounds]
    by_address: dict[str, Support]
    addresses: dict[str, int]  # by status
    unmeasured: dict[str, int]  # by reason
    reasons: dict[str, dict[str, dict[str, int]]]  # by channel, then "unsupported" or "unmeasured"
    chain: dict[str, int]
    ns_differ: Support
    unresolved_servers: int
    udq_varies: int  # domains that failed the double query by chance
    single_as: Support | None  # None without an AS table
    picks: dict[str, int]
    tolerance_days: float
    pairs: dict[int, Pair | None]  # by gap in days
    by_rank: list[Group]
    by_tld: list[Group]
    by_provider: list[Group]
    by_as: list[Group]
    latency_ms: dict[str, list[float]]  # percentiles 0 to 100
    rounds: list[RoundRecord]
    erased: Erased | None
    cautions: list[Caution]

    @property
    def complete_rounds(self) -> list[RoundRecord]:
        return [record for record in self.rounds if record.done >= record.domains]

    def to_json(self) -> dict[str, Any]:
        support: dict[str, Any] = {key: self.by_domain[key].share for key in (*PROBED, "none", "neither", "chain")}
        support["lts"] = {str(days): self.by_domain[f"lts_{days}"].share for days in self.pairs}
        # `asdict` copies every value, which takes a minute for the groups of a long list.
        grouped = {key: list(map(_group_json, getattr(self, key))) for key in GROUPINGS}
        rest = asdict(replace(self, **dict.fromkeys(GROUPINGS)))
        return {"domains": self.domains, "measured": self.measured, "support": support, **rest, **grouped}


def _group_json(group: Group) -> dict[str, Any]:
    shares = {part: {key: vars(found) for key, found in getattr(group, part).items()} for part in ("support", "traits")}
    return vars(group) | shares


def _counts(values: pl.Series) -> dict[str, int]:
    return dict(values.drop_nulls().sort().value_counts(sort=True, name="_").iter_rows())


def _groupings(verdicts: RoundVerdicts, has_ases: bool) -> dict[str, Any]:
    def of_domains(group: pl.Expr) -> list[Group]:
        return groups(verdicts.domains.with_columns(group=group), verdicts.lts_columns)

    def of_servers(group: pl.Expr) -> list[Group]:
        return largest_first(groups(by_own_servers(verdicts, group, verdicts.lts_columns), verdicts.lts_columns))

    decade = pl.col("rank").clip(2).sub(1).cast(pl.String).str.len_chars().clip(2)
    bands = {n: f"{10 ** (n - 1) + 1 if n > 2 else 1:,}-{10**n:,}" for n in range(2, 20)}
    named_as = pl.concat_str(
        pl.format("AS{}", "asn"), pl.col("as_name").first().over("asn"), separator=" ", ignore_nulls=True
    )
    return {
        "by_rank": of_domains(decade.replace_strict(bands, return_dtype=pl.String)),
        "by_tld": largest_first(of_domains(pl.col("name").str.split(".").list.last())),
        "by_provider": of_servers(pl.col("provider")),
        "by_as": of_servers(pl.when(pl.col("asn").is_null()).then(pl.lit("unrouted")).otherwise(named_as))
        if has_ases
        else [],
    }


def _latencies(addresses: pl.DataFrame) -> dict[str, list[float]]:
    timed = addresses.drop_nulls(["udp_ms", "tcp_ms"])
    percentiles = range(101 if timed.height else 0)
    return {way: [timed[f"{way}_ms"].quantile(n / 100, "linear") or 0.0 for n in percentiles] for way in ("udp", "tcp")}


def _probed_alone(connection: Connection, round_: Round) -> pl.DataFrame:
    """For the trend, which needs few columns of many rounds."""
    rows = distinct(server_rows(connection, round_, "name", "address", "status", *PROBED))
    return rows.filter(MAY_BE_LIVE).group_by("name").agg(map(on_all, PROBED))


def _cautions(chosen: Round, record: RoundRecord, verdicts: RoundVerdicts, table: AsTable | None) -> Iterator[Caution]:
    yield from round_cautions(chosen, record, verdicts.domains, verdicts.servers)
    for days, old in sorted(verdicts.earlier.items()):
        if old and old.vantage != chosen.vantage:
            text = f"LTS after {days} days compares two vantage points, whose answers may differ by place alone."
            yield Caution("two_vantages", text)
        if old and not old.is_complete:
            text = f"LTS after {days} days covers only the {old.done:,} domains of unfinished round {old.label}."
            yield Caution("unfinished_pair", text)
        elif old and 2 * (paired := verdicts.domains[f"lts_{days}"].count()) < verdicts.domains["has_a"].sum():
            text = f"LTS after {days} days covers only {counted(paired, 'domain')}"
            yield Caution("small_pair", f"{text}: round {old.label} lacks the others, or measured them on another day.")
    if table and (unrouted := verdicts.servers.filter(IS_LIVE, pl.col("asn").is_null())["address"].n_unique()):
        text = f"{table.name} lacks {unrouted:,} of the live addresses, so some domains' dependence is unknown."
        yield Caution("unrouted_servers", text)


def analyse_channels(
    database: Database, choice: RoundChoice = None, tolerance: float = TOLERANCE_DAYS, table: AsTable | None = None
) -> Channels:
    """The result for a round, by default the latest. A pair of rounds may miss its gap by `tolerance` days."""
    with database.read() as connection:
        known = all_rounds(connection)
        chosen = chosen_round(known, choice)
        verdicts = round_verdicts(connection, chosen, tolerance)
        records = [
            round_record(connection, r, verdicts.domains if r is chosen else _probed_alone(connection, r))
            for r in known
        ]
        erased = erased_from(connection, ["servers"])
    verdicts = verdicts._replace(servers=with_operators(verdicts.servers, table))
    domains, servers, listed = verdicts.domains, verdicts.servers, chosen.size if chosen else 0
    measured = domains.filter(IS_MEASURED)
    addresses = (
        servers.filter(IS_LIVE)
        .group_by("address")
        .agg(*map(on_all, PROBED + TRAITS), pl.col("udp_ms", "tcp_ms").median())
    )
    # An address that is lame for one domain may be live for another.
    statuses = servers.sort(IS_LIVE.not_(), "status").unique("address", keep="first")["status"]
    columns = (*PROBED, *verdicts.lts_columns, "neither", "none", *TRAITS, *OF_THE_NAME)
    by_domain = {column: Support.among(measured[column]) for column in columns}
    by_domain["chain"] = Support.among(measured["chain"] == "secure")
    cautions = [Caution("erased", str(erased))] if erased else []
    cautions += _cautions(chosen, records[known.index(chosen)], verdicts, table) if chosen else []
    return Channels(
        round=chosen.id if chosen else None,
        name=chosen.name if chosen else None,
        domains=listed,
        measured=measured.height,
        by_domain=by_domain,
        bounds={key: Bounds.around(found, listed) for key, found in by_domain.items()},
        by_address={column: Support.among(addresses[column]) for column in PROBED + TRAITS},
        addresses=_counts(statuses),
        unmeasured=_counts(domains["reason"]),
        reasons={
            channel: {
                "unsupported": _counts(measured.filter(pl.col(channel).not_())[f"{channel}_reason"]),
                "unmeasured": _counts(measured.filter(pl.col(channel).is_null())[f"{channel}_reason"]),
            }
            for channel in PROBED
        },
        chain=_counts(measured["chain"]),
        ns_differ=Support.among(measured["ns_differ"]),
        unresolved_servers=int(domains["unresolved"].sum()),
        udq_varies=int(measured["udq_varies"].sum()),
        single_as=Support.among(dependence(servers)["single_as"]) if table else None,
        picks={channel: int((measured["pick"] == channel).sum()) for channel in (*PREFERENCE, "none")},
        tolerance_days=tolerance,
        pairs={
            days: old and chosen and Pair((old.id, chosen.id), days_between(old, chosen), old.vantage == chosen.vantage)
            for days, old in sorted(verdicts.earlier.items())
        },
        **_groupings(verdicts, table is not None),
        latency_ms=_latencies(addresses),
        rounds=records,
        erased=erased,
        cautions=cautions,
    )
