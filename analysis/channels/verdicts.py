"""From rows for each server address to a verdict for each domain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl
from sqlalchemy import Connection, Row, select

from ...db.frames import frames_of
from ...db.rounds import all_rounds
from ...db.schema.channels import domains, servers
from ...protocol.channels import PREFERENCE

DAY = 86_400
GAPS = (7, 14, 28)
TOLERANCE_DAYS = 1.0
PROBED = ("tcp", "dnssec", "udq")
TRAITS = ("cookies", "keeps_case", "tls", "authoritative", "edns", "answers_dnskey")
OF_THE_NAME = ("answers_ns", "aliased")


class _Merit(NamedTuple):
    """What makes one pair of rounds better than another, the weightiest first."""

    same_vantage: bool
    complete: bool
    recency: float
    closeness: float  # to the wanted gap


def pair_for(known: list[Row[Any]], latest: Row[Any], days: int, tolerance: float) -> tuple[Row[Any], Row[Any]] | None:
    """The newest two rounds that are `days` apart, up to `latest`. Complete ones from one place come first."""
    pairs = [
        (old, new)
        for new in known
        for old in known
        if old.started < new.started <= latest.started and abs((new.started - old.started) / DAY - days) <= tolerance
    ]

    def merit(pair: tuple[Row[Any], Row[Any]]) -> _Merit:
        old, new = pair
        complete = all(row.done >= row.size for row in pair)
        return _Merit(old.vantage == new.vantage, complete, new.started, -abs(new.started - old.started - days * DAY))

    return max(pairs, key=merit, default=None)


def server_rows(connection: Connection, round_id: int, *names: str) -> pl.DataFrame:
    """The round's rows of `servers`: the named columns, or else all."""
    columns = [servers.c[name] for name in names] or [column for column in servers.c if column.name != "round_id"]
    return pl.concat(frames_of(connection, select(*columns).where(servers.c.round_id == round_id)))


def distinct_server_rows(connection: Connection, round_id: int) -> pl.DataFrame:
    """The first release stored ::ffff:192.0.2.1 as an address of its own."""
    rows = server_rows(connection, round_id)
    rows = rows.with_columns(pl.col("address").str.replace(r"^::ffff:(\d+\.)", "$1"))
    return rows.unique(["name", "address"], keep="first", maintain_order=True)


def _domain_rows(connection: Connection, round_id: int) -> pl.DataFrame:
    columns = [column for column in domains.c if column.name != "round_id"]
    return pl.concat(frames_of(connection, select(*columns).where(domains.c.round_id == round_id)))


def on_all(column: str) -> pl.Expr:
    """The verdict over a group of rows: false if any is; else unknown if any is; else true."""
    return pl.col(column).all(ignore_nulls=False)


def probed_verdicts(connection: Connection, round_id: int) -> pl.DataFrame:
    """One row for each domain, in rank order, with the verdicts over its live addresses."""

    def reason(channel: str) -> pl.Expr:
        deciding = pl.col(channel).eq_missing(on_all(channel))
        return pl.col(f"{channel}_reason").filter(deciding).min()

    rows = distinct_server_rows(connection, round_id)
    live, is_alias = rows.filter(pl.col("status") == "live"), pl.col("alias") != ""
    providers = rows.sort(pl.col("status") != "live", "server").group_by("name").agg(provider=pl.col("server").first())
    verdicts = live.group_by("name").agg(
        *map(on_all, PROBED + TRAITS),
        *map(reason, PROBED),
        live_addresses=pl.len(),
        has_a=((pl.col("answer") != "") | is_alias.fill_null(False)).all(ignore_nulls=False),
        aliased=is_alias.any(ignore_nulls=False),
    )
    joined = _domain_rows(connection, round_id).join(verdicts, "name", "left").join(providers, "name", "left")
    return joined.with_columns(pl.col("live_addresses").fill_null(0)).sort("rank", "name")


def stability(connection: Connection, old_id: int, new_id: int, days: int, tolerance: float) -> pl.DataFrame:
    """`name` and `stable`, for the domains that had an A record or an alias then, and were measured `days` later."""

    def answers(round_id: int) -> pl.DataFrame:
        rows = server_rows(connection, round_id, "name", "address", "answer", "alias").drop_nulls("answer")
        return rows.join(_domain_rows(connection, round_id).select("name", "time"), "name")

    old, new = _comparable(answers(old_id), answers(new_id))
    old = old.filter(pl.col("answer") != "")
    by_address = (
        old.join(new, ["name", "address"]).group_by("name").agg(same=(pl.col("answer") == pl.col("answer_right")).all())
    )
    # Where every server has been replaced, what the old ones said is set against what the new ones say.
    old, new = (
        rows.group_by("name").agg(pl.col("answer").unique().sort(), pl.col("time").min()) for rows in (old, new)
    )
    both = old.join(new, "name").join(by_address, "name", "left")
    in_time = ((pl.col("time_right") - pl.col("time")) / DAY - days).abs() <= tolerance
    return both.filter(in_time).select(
        "name", stable=pl.col("same").fill_null(pl.col("answer") == pl.col("answer_right"))
    )


def _comparable(old: pl.DataFrame, new: pl.DataFrame) -> list[pl.DataFrame]:
    """Both with the alias as a part of `answer`.

    The first release stored no alias. Against such a row only addresses can be compared, so a name that is just an
    alias has no verdict.
    """
    both = pl.concat([old, new])
    unknown = both.filter(pl.col("alias").is_null()).select("name").unique()
    just_alias = both.filter(pl.col("answer") == "", pl.col("alias") != "").join(unknown, "name", how="semi")
    with_alias = pl.concat_str("answer", "alias", separator=" ").str.strip_chars()
    answer = pl.when(pl.col("name").is_in(unknown["name"].implode())).then("answer").otherwise(with_alias)
    return [rows.join(just_alias, "name", how="anti").with_columns(answer) for rows in (old, new)]


def domain_verdicts(connection: Connection, chosen: Row[Any] | None, tolerance: float = TOLERANCE_DAYS) -> pl.DataFrame:
    """One row for each measured or unmeasured domain of the round."""
    frame, known = probed_verdicts(connection, chosen.id if chosen else 0), all_rounds(connection)
    for days in GAPS:
        if pair := pair_for(known, chosen, days, tolerance) if chosen else None:
            stable = stability(connection, pair[0].id, pair[1].id, days, tolerance)
            frame = frame.join(stable.rename({"stable": f"lts_{days}"}), "name", "left", maintain_order="left")
            frame = frame.with_columns(pl.when(pl.col("live_addresses") > 0).then(f"lts_{days}"))
        else:
            frame = frame.with_columns(pl.lit(None, pl.Boolean).alias(f"lts_{days}"))
    usable = _usable()
    neither = pl.col("tcp").not_() & pl.col("dnssec").not_()
    none = neither & usable["udq"].not_() & usable["lts"].not_()
    return frame.with_columns(neither=neither, none=none, pick=picked(PREFERENCE))


def _usable() -> dict[str, pl.Expr]:
    return {
        "lts": pl.coalesce(f"lts_{days}" for days in GAPS).fill_null(False),
        # A resolver can use signatures only if the chain of trust reaches them.
        "dnssec": pl.col("dnssec") & (pl.col("chain").fill_null("secure") == "secure"),
        "tcp": pl.col("tcp"),
        "udq": pl.when(pl.col("has_a").not_()).then(pl.col("udq").fill_null(False)).otherwise("udq"),
    }


def picked(order: Sequence[str]) -> pl.Expr:
    """The first usable channel, or "none". Unknown where an earlier one is unknown."""
    usable, pick = _usable(), pl.lit("none")
    for channel in reversed(order):
        pick = pl.when(usable[channel]).then(pl.lit(channel)).when(usable[channel].not_()).then(pick)
    return pick
