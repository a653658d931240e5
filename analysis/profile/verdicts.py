"""From a profile's logs to a verdict on each trait, or the reason why there is none."""

from dataclasses import dataclass

import polars as pl

from ...db.questions import QUESTION
from ...protocol.questions import Question
from .evidence import ANSWERED, Observed, Shown, among, with_calm
from .logs import Logs
from .traits import TRAITS

BYSTANDER_SECONDS = 10

NOT_PROFILED = "not profiled"
NO_CONTROL = "no control question was answered"
NO_LOG = "none of its questions is in the probe server's log"
TOO_FEW = "too few questions got through"
_NOT_OFFERED = [trait.not_offered.reason for trait in TRAITS.values() if trait.not_offered]
REASONS = pl.Enum([NOT_PROFILED, NO_CONTROL, NO_LOG, *_NOT_OFFERED, TOO_FEW])


@dataclass(frozen=True)
class Verdicts:
    resolvers: pl.DataFrame  # address, and each trait with its reason
    requesters: pl.DataFrame  # address, as text, and each trait


def verdicts(logs: Logs, with_several_chains: pl.Series) -> Verdicts:
    questions, arrivals = logs.questions, without_bystanders(logs.arrivals)
    working = passed_control(questions, arrivals)
    arrived = arrivals.filter(among("target", working))
    asked = questions.filter(among("target", arrived["target"]))  # replies alone would settle only one side of a trait
    asked = with_calm(asked, arrived)
    resolvers, requesters = questions.select("target").unique().sort("target"), arrived.select("source").unique()
    for name, trait in TRAITS.items():
        own = _asked(asked, trait.question)
        caused = _asked(arrived, trait.question)
        observed = Observed(own, caused, arrived, logs.key_askers, with_several_chains, logs.has_deep_zone)
        evidence = trait.evidence(observed)
        reason = (
            pl.when(pl.col(name).is_not_null())
            .then(None)
            .when(~among("target", working))
            .then(pl.lit(NO_CONTROL))
            .when(~among("target", arrived["target"]))
            .then(pl.lit(NO_LOG))
        )
        if trait.not_offered:
            reason = reason.when(trait.not_offered.applies(observed)).then(pl.lit(trait.not_offered.reason))
        resolvers = resolvers.with_columns(_verdict("target", evidence.targets).alias(name))
        resolvers = resolvers.with_columns(reason.otherwise(pl.lit(TOO_FEW)).cast(REASONS).alias(f"{name}_reason"))
        requesters = requesters.with_columns(_verdict("source", evidence.sources).alias(name))
    return Verdicts(resolvers.rename({"target": "address"}), requesters.rename({"source": "address"}))


def without_bystanders(arrivals: pl.DataFrame) -> pl.DataFrame:
    """Security services look up the names that they see go by, and they come late."""
    return arrivals.filter(pl.col("time") <= pl.col("time").min().over(QUESTION) + BYSTANDER_SECONDS)


def passed_control(questions: pl.DataFrame, arrivals: pl.DataFrame) -> pl.Series:
    """The targets that answered a question, or that followed the control's alias and so must have heard the server."""
    return pl.concat([questions.filter(ANSWERED)["target"], _asked(arrivals, Question.ALIAS)["target"]]).unique()


def _asked(rows: pl.DataFrame, question: Question) -> pl.DataFrame:
    return rows.filter(question=int(question))


def _verdict(column: str, shown: Shown) -> pl.Expr:
    return pl.when(among(column, shown.true)).then(True).when(among(column, shown.false)).then(False)
