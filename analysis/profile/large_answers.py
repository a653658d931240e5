"""How large an answer each resolver returns over UDP, and whether it serves ANY."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ...protocol.outcomes import Reply
from ...protocol.questions import LIMITS, Question
from ...protocol.wire import NOTIMP, SERVFAIL
from .evidence import ANSWERED

COLUMNS = {"largest_answer": pl.UInt16, "serves_any": pl.Boolean, "is_lost": pl.Boolean}


@dataclass(frozen=True)
class LargeAnswers:
    asked: int
    up_to: dict[int, int]  # by limit, the resolvers whose largest answer was the one for that limit
    unknown: int
    lost: int  # returned a smaller answer, but no reply at all for the largest
    serve_any: int
    refuse_any: int


def largest_answers(questions: pl.DataFrame) -> pl.DataFrame:
    """One row for each resolver that was asked: address, and COLUMNS.

    Its largest answer is null if it returned none, or if a larger one failed only while its path was not calm.
    """
    is_any, is_calm = pl.col("question") == Question.ANY, pl.col("was_calm").fill_null(False)
    is_replied = is_calm & pl.col("outcome").is_not_null()
    is_policy = (pl.col("rcode") == NOTIMP) | pl.col("outcome").eq_missing(Reply.EMPTY)  # no limit shows in that way
    tried = questions.filter(pl.col("question") != Question.VERSION).group_by("target", "question")
    tried = tried.agg(
        size=pl.col("size").filter(ANSWERED).max(),
        is_calm=is_calm.any(),
        is_silent=pl.col("outcome").is_null().all(),
        is_refused=(is_policy | (is_replied & (pl.col("rcode") != SERVFAIL))).any() | (is_replied.sum() >= 2),
    )
    is_returned = pl.col("size").is_not_null()
    return tried.group_by(address="target").agg(
        largest_answer=pl.when((is_any | is_returned | pl.col("is_calm")).all()).then(
            pl.col("size").filter(~is_any).max()
        ),
        serves_any=pl.when((is_any & is_returned).any())
        .then(True)
        .when((is_any & pl.col("is_refused")).any())
        .then(False),
        is_lost=(pl.col("is_silent") & (pl.col("question") == Question.UP_TO_4096)).any(),
    )


def large_answers(rows: pl.DataFrame) -> LargeAnswers | None:
    if rows.is_empty():
        return None
    sizes, limits = rows["largest_answer"].drop_nulls(), list(LIMITS.values())
    # A resolver may add records of its own, so each size goes to the nearest limit.
    steps = np.array(limits)[np.abs(sizes.cast(pl.Int32).to_numpy()[:, None] - limits).argmin(axis=1)]
    return LargeAnswers(
        asked=len(rows),
        up_to={limit: int((steps == limit).sum()) for limit in limits},
        unknown=len(rows) - len(sizes),
        lost=int(rows["is_lost"].sum()),
        serve_any=int(rows["serves_any"].sum()),
        refuse_any=int((~rows["serves_any"]).sum()),
    )
