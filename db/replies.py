"""Which of its replies a target is counted under. The scanner's summary and the analyses both ask here."""

import polars as pl


def best_replies(replies: pl.DataFrame, probe: str) -> pl.DataFrame:
    """One row for each value of `probe`: the reply whose `outcome` comes first in Reply, and of those the earliest."""
    return replies.sort("outcome", "time", maintain_order=True).unique(probe, keep="first")
