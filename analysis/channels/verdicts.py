"""From rows for each server address to a verdict for each domain."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl
from sqlalchemy import Connection

from ...db.rounds import Round, all_rounds
from ...protocol.channels import PREFERENCE
from .rows import distinct, domain_rows, server_rows
from .stability import TOLERANCE_DAYS, answers, earlier_rounds, stability

PROBED = ("tcp", "dnssec", "udq")
TRAITS = ("cookies", "keeps_case", "tls", "authoritative", "edns", "answers_dnskey")
OF_THE_NAME = ("answers_ns", "aliased")

IS_LIVE = pl.col("status") == "live"
MAY_BE_LIVE = pl.col("status").is_in(["live", "limited"])  # a limited address has no verdicts, so it leaves doubt
IS_MEASURED = pl.col("live_addresses") > 0


class RoundVerdicts(NamedTuple):
    domains: pl.DataFrame  # in rank order, measured or not
    servers: pl.DataFrame  # a row for each domain and address
    earlier: dict[int, Round | None]  # by gap in days; both frames have a column lts_DAYS for each

    @property
    def lts_columns(self) -> list[str]:
        return [f"lts_{days}" for days in self.earlier]


def on_all(column: str) -> pl.Expr:
    """The verdict over a group of rows: false if any is; else unknown if any is; else true."""
    return pl.col(column).all(ignore_nulls=False)


def on_all_known(column: str) -> pl.Expr:
    """The same, over those rows that have a verdict."""
    return pl.when(pl.col(column).count() > 0).then(pl.col(column).all())


def over_addresses(servers: pl.DataFrame, *keys: str, lts_columns: Sequence[str] = ()) -> pl.DataFrame:
    """The verdicts over the live addresses of each domain, or of each domain and provider."""

    def reason(channel: str) -> pl.Expr:
        deciding = pl.col(channel).eq_missing(on_all(channel))
        return pl.col(f"{channel}_reason").filter(deciding).min()

    is_alias, fails_udq = pl.col("alias") != "", pl.col("udq").not_()
    return (
        servers.filter(MAY_BE_LIVE)
        .group_by("name", *keys)
        .agg(
            *map(on_all, PROBED + TRAITS),
            *map(reason, PROBED),
            IS_LIVE.sum().alias("live_addresses"),
            ((pl.col("answer") != "") | is_alias.fill_null(False)).all(ignore_nulls=False).alias("has_a"),
            is_alias.any(ignore_nulls=False).alias("aliased"),
            pl.when(fails_udq.any())
            .then(pl.col("udq_varies").filter(fails_udq).all(ignore_nulls=False))
            .alias("udq_varies"),
            *map(on_all_known, lts_columns),
        )
    )


def probed_verdicts(domains: pl.DataFrame, servers: pl.DataFrame, lts_columns: Sequence[str] = ()) -> pl.DataFrame:
    """One row for each domain, in rank order."""
    joined = domains.join(over_addresses(servers, lts_columns=lts_columns), "name", "left")
    return joined.with_columns(pl.col("live_addresses").fill_null(0)).sort("rank", "name")


def round_verdicts(connection: Connection, chosen: Round | None, tolerance: float = TOLERANCE_DAYS) -> RoundVerdicts:
    """All that one round shows. Its long-term stability is that of pairs which end in it."""
    earlier = earlier_rounds(all_rounds(connection), chosen, tolerance)
    servers = distinct(server_rows(connection, chosen))
    new = answers(connection, chosen if any(earlier.values()) else None)
    lts_columns = [f"lts_{days}" for days in earlier]
    for column, (days, old) in zip(lts_columns, earlier.items(), strict=True):
        stable = stability(answers(connection, old), new if old else new.clear(), days, tolerance)
        servers = servers.join(stable.rename({"stable": column}), ["name", "address"], "left")
    domains = probed_verdicts(domain_rows(connection, chosen), servers, lts_columns)
    usable = _usable()
    neither = pl.col("tcp").not_() & pl.col("dnssec").not_()
    none = neither & usable["udq"].not_() & usable["lts"].not_()
    domains = domains.with_columns(lts=pl.coalesce(lts_columns))
    return RoundVerdicts(domains.with_columns(neither=neither, none=none, pick=picked(PREFERENCE)), servers, earlier)


def domain_verdicts(connection: Connection, chosen: Round | None) -> pl.DataFrame:
    return round_verdicts(connection, chosen).domains


def _usable() -> dict[str, pl.Expr]:
    was_not_followed = pl.col("chain").is_null() & pl.col("chain_reason").is_null()  # there was no trust anchor
    return {
        "lts": pl.col("lts").fill_null(False),
        # A resolver can use signatures only if the chain of trust reaches the answer.
        "dnssec": pl.col("dnssec") & (was_not_followed | (pl.col("chain") == "secure")),
        "tcp": pl.col("tcp"),
        "udq": pl.when(pl.col("has_a").not_()).then(pl.col("udq").fill_null(False)).otherwise("udq"),
    }


def picked(order: Sequence[str]) -> pl.Expr:
    """The first usable channel, or "none". Unknown where an earlier one is unknown."""
    usable, pick = _usable(), pl.lit("none")
    for channel in reversed(order):
        pick = pl.when(usable[channel]).then(pl.lit(channel)).when(usable[channel].not_()).then(pick)
    return pick
