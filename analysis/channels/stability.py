"""Long-term stability (LTS): whether a round's answers are those of an earlier round."""

from dataclasses import dataclass

import polars as pl
from sqlalchemy import Connection

from ...db.rounds import Round
from .rows import distinct, domain_rows, server_rows

DAY = 86_400
PAPER_GAPS = (7, 14, 28)
TOLERANCE_DAYS = 1.0
_MOST_OTHER_GAPS = 12


@dataclass(frozen=True)
class Pair:
    """The two rounds that long-term stability compares."""

    rounds: tuple[int, int]
    days: float
    same_vantage: bool


def days_between(old: Round, new: Round) -> float:
    return (new.started - old.started) / DAY


def earlier_rounds(known: list[Round], new: Round | None, tolerance: float) -> dict[int, Round | None]:
    """By gap in days, the round that `new` is compared with: at the paper's gaps, then at those that there are."""
    if new is None:
        return dict.fromkeys(PAPER_GAPS)

    def best(days: int) -> Round | None:
        """One that is no mere trial, then one from the same place, then a complete one, then the closest."""

        def miss(old: Round) -> float:
            return abs(days_between(old, new) - days)

        return min(
            (old for old in known if miss(old) <= _allowance(days, tolerance)),
            key=lambda old: (2 * old.done < new.done, old.vantage != new.vantage, not old.is_complete, miss(old)),
            default=None,
        )

    real = sorted({days for old in known if (days := round(days_between(old, new))) > 0} - {*PAPER_GAPS})
    return {days: best(days) for days in (*PAPER_GAPS, *real[:_MOST_OTHER_GAPS])}


def _allowance(days: int, tolerance: float) -> float:
    return tolerance if days in PAPER_GAPS else 0.5


def answers(connection: Connection, round_: Round | None) -> pl.DataFrame:
    """What each address said of each domain, and when."""
    rows = distinct(server_rows(connection, round_, "name", "address", "answer", "alias")).drop_nulls("answer")
    return rows.join(domain_rows(connection, round_, "name", "time"), "name")


def stability(old: pl.DataFrame, new: pl.DataFrame, days: int, tolerance: float) -> pl.DataFrame:
    """`name`, `address` and `stable`, for the domains that had an A record or an alias, and were measured `days` later.

    Each address is compared with itself. Where all have been replaced, the old servers are compared with the new.
    """
    old, new = _comparable(old, new)
    old = old.filter(pl.col("answer") != "")
    is_same = pl.col("answer") == pl.col("answer_right")
    by_address = new.join(old, ["name", "address"], "left").select("name", "address", same=is_same)
    old, new = (
        rows.group_by("name").agg(pl.col("answer").unique().sort(), pl.col("time").min()) for rows in (old, new)
    )
    in_time = ((pl.col("time_right") - pl.col("time")) / DAY - days).abs() <= max(
        tolerance, _allowance(days, tolerance)
    )
    by_domain = old.join(new, "name").filter(in_time).select("name", all_same=is_same)
    are_replaced = pl.col("same").count().over("name") == 0
    stable = pl.when(are_replaced).then("all_same").otherwise("same")
    return by_address.join(by_domain, "name").select("name", "address", stable=stable)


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
