"""From a profile's logs to its verdicts, as docs/methods.md defines them.

Questions have target, number and question, and the outcome, rcode and delay_ms of the best reply. Arrivals are the
queries that the questions caused at the probe server, in the order of the log. They have target, number, and

    question, depth           whose name it is, and how much of it was asked for: DEPTH is all
    source, by_target, time   the requester, whether that is the open resolver itself, and when it asked
    tcp, ipv6                 how it came
    for_address, for_dnssec   whether its type is A; whether it is DS or DNSKEY
"""

from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from ...db.questions import QUESTION
from ...protocol.outcomes import Reply
from ...protocol.questions import DEPTH, PROMPT_MS, Question
from ...protocol.wire import NXDOMAIN, SERVFAIL
from .logs import Logs

TRAITS = ("tcp_fallback", "minimises", "reaches_ipv6", "validates")

BYSTANDER_SECONDS = 10
PROOF = 2  # the weight of failures that is no accident
WHOLE_NAMES = 3  # questions that must all have come whole

NOT_PROFILED = "not profiled"
NO_CONTROL = "no control question was answered"
NO_LOG = "none of its questions is in the probe server's log"
NOT_OFFERED = {"reaches_ipv6": "the probe server has no IPv6 address", "validates": "no --bogus-zone was given"}
TOO_FEW = "too few questions got through"
REASONS = pl.Enum([NOT_PROFILED, NO_CONTROL, NO_LOG, *NOT_OFFERED.values(), TOO_FEW])

_ANSWERED = pl.col("outcome").eq_missing(Reply.ANSWER)
# A failure weighs 1. A prompt refusal weighs 2, since a lost packet would have made the resolver wait.
_WEIGHT = 1 + (pl.col("outcome").is_not_null() & (pl.col("delay_ms") < PROMPT_MS)).cast(pl.UInt32)


class Sides(NamedTuple):
    """Those for which a trait is true, and those for which it is false unless it is true."""

    true: pl.Series
    false: pl.Series


class Trait(NamedTuple):
    targets: Sides
    sources: Sides


@dataclass(frozen=True)
class Verdicts:
    resolvers: pl.DataFrame  # address, and each trait with its reason
    requesters: pl.DataFrame  # address, as text, and each trait


def verdicts(logs: Logs, with_several_chains: pl.Series) -> Verdicts:
    questions, arrivals = logs.questions, without_bystanders(logs.arrivals)
    working = passed_control(questions, arrivals)
    arrived = arrivals.filter(_among("target", working))
    asked = questions.filter(_among("target", arrived["target"]))  # replies alone would settle only one side of a trait
    traits = {
        "tcp_fallback": tcp_fallback(asked, arrived),
        "minimises": minimises(arrived),
        "reaches_ipv6": reaches_ipv6(asked, arrived, with_several_chains),
        "validates": validates(asked, arrived, logs.key_askers),
    }
    lacking = {
        "reaches_ipv6": _among("target", _asked(asked, Question.IPV6).filter(rcode=NXDOMAIN)["target"]),
        "validates": pl.lit(_asked(asked, Question.BOGUS).is_empty()),
    }
    resolvers = questions.select("target").unique().sort("target")
    for name, trait in traits.items():
        reason = (
            pl.when(pl.col(name).is_not_null())
            .then(None)
            .when(~_among("target", working))
            .then(pl.lit(NO_CONTROL))
            .when(~_among("target", arrived["target"]))
            .then(pl.lit(NO_LOG))
            .when(lacking.get(name, False))
            .then(pl.lit(NOT_OFFERED.get(name)))
            .otherwise(pl.lit(TOO_FEW))
        )
        resolvers = resolvers.with_columns(_verdict("target", trait.targets).alias(name))
        resolvers = resolvers.with_columns(reason.cast(REASONS).alias(f"{name}_reason"))
    requesters = arrived.select("source").unique()
    requesters = requesters.select(address="source", **{n: _verdict("source", t.sources) for n, t in traits.items()})
    return Verdicts(resolvers.rename({"target": "address"}), requesters)


def without_bystanders(arrivals: pl.DataFrame) -> pl.DataFrame:
    """Security services look up the names that they see go by, and they come late."""
    return arrivals.filter(pl.col("time") <= pl.col("time").min().over(QUESTION) + BYSTANDER_SECONDS)


def passed_control(questions: pl.DataFrame, arrivals: pl.DataFrame) -> pl.Series:
    """The targets that answered a question, or that followed the control's alias and so must have heard the server."""
    return pl.concat([questions.filter(_ANSWERED)["target"], _asked(arrivals, Question.ALIAS)["target"]]).unique()


def tcp_fallback(questions: pl.DataFrame, arrivals: pl.DataFrame) -> Trait:
    """It comes back over TCP after a truncated answer."""
    own = _asked(arrivals, Question.TCP).filter("for_address", depth=DEPTH)
    over_tcp, truncated = own.filter("tcp"), own.filter(~pl.col("tcp"))
    return _comes_through(_asked(questions, Question.TCP), truncated, over_tcp["target"], over_tcp["source"])


def reaches_ipv6(questions: pl.DataFrame, arrivals: pl.DataFrame, with_several_chains: pl.Series) -> Trait:
    """It reaches the server over IPv6. An IPv4 address does if it alone was referred, and the question then came so."""
    over_ipv6 = arrivals.filter("ipv6")
    referred = _asked(arrivals, Question.IPV6).filter(~pl.col("ipv6"), ~pl.col("for_dnssec"))
    alone = _of_one_requester(referred).filter(~_among("target", with_several_chains))
    able = pl.concat([over_ipv6["source"], alone.join(over_ipv6, on=QUESTION, how="semi")["source"]])
    return _comes_through(_asked(questions, Question.IPV6), referred, over_ipv6["target"], able)


def _comes_through(questions: pl.DataFrame, sent_on: pl.DataFrame, came: pl.Series, able: pl.Series) -> Trait:
    """`sent_on` are the arrivals that were told to come another way. `came` are targets, and `able` requesters.

    A failure is a question that was sent on, of a target that never came. Those of one requester add up, so the
    forwarders of one upstream vouch for each other. A target whose requester came for another has only lost packets.
    """
    true = pl.concat([came, questions.filter(_ANSWERED)["target"]])
    weighed = questions.filter(~_among("target", true)).select(*QUESTION, weight=_WEIGHT)
    failures = sent_on.select(*QUESTION, "source").unique().join(weighed, on=QUESTION)
    unable = _proven(failures, "source")
    proven = pl.concat([_proven(failures, "target"), failures.filter(_among("source", unable))["target"]])
    unlucky = failures.filter(_among("source", able))["target"]
    return Trait(Sides(true, proven.filter(~proven.is_in(unlucky.implode()))), Sides(able, unable))


def minimises(arrivals: pl.DataFrame) -> Trait:
    """It asks for a part of the name before the whole.

    A forwarder that looks for zone cuts does so too, through its upstream. So a part is the requester's own doing only
    if its type is A, if it belongs to the alias, which the forwarder has not seen yet, or if the target itself asked.
    """
    arrivals = arrivals.filter(~pl.col("for_dnssec"))
    wholes_so_far = (pl.col("depth") == DEPTH).cum_sum().over(*QUESTION, "question")
    parts = arrivals.filter(wholes_so_far == 0)
    own = parts.filter(pl.col("for_address") | pl.col("by_target") | (pl.col("question") == Question.ALIAS))
    whole = arrivals.filter(pl.col("question") != Question.ALIAS).join(parts, on=QUESTION, how="anti")
    whole = whole.with_columns(weight=1)
    of_others = whole.filter(~_among("target", parts["target"]))
    return Trait(
        Sides(parts["target"], _proven(whole, "target", WHOLE_NAMES)),
        Sides(own["source"], _proven(of_others, "source", WHOLE_NAMES)),
    )


def validates(questions: pl.DataFrame, arrivals: pl.DataFrame, key_askers: pl.Series) -> Trait:
    """It refuses the bogus zone's answers.

    A refusal counts if the server did answer that question, or one of the target's requesters has asked for the zone's
    key. It may be a forwarder's, so only a target that asks by itself is credited as a requester.
    """
    asked, fetched = _asked(questions, Question.BOGUS), _asked(arrivals, Question.BOGUS)
    accepted, refused = asked.filter(_ANSWERED), asked.filter(rcode=SERVFAIL).with_columns(weight=_WEIGHT)
    with_key = refused.filter(_among("target", arrivals.filter(_among("source", key_askers))["target"]))
    refusing = _proven(pl.concat([refused.join(fetched, on=QUESTION, how="semi"), with_key]), "target")
    refusing = refusing.filter(~refusing.is_in(accepted["target"].implode()))
    passed_on = _of_one_requester(fetched).join(accepted, on=QUESTION, how="semi")
    return Trait(
        Sides(refusing, accepted["target"]),
        Sides(
            arrivals.filter("by_target", _among("target", refusing))["source"],
            passed_on.filter(pl.col("by_target") | ~_among("source", key_askers))["source"],
        ),
    )


def _asked(rows: pl.DataFrame, question: Question) -> pl.DataFrame:
    return rows.filter(question=int(question))


def _of_one_requester(arrivals: pl.DataFrame) -> pl.DataFrame:
    return arrivals.filter(pl.col("source").n_unique().over(QUESTION) == 1)


def _proven(rows: pl.DataFrame, whose: str, least: int = PROOF) -> pl.Series:
    """The targets or sources whose questions weigh enough, each counted once."""
    weights = rows.unique(list({*QUESTION, whose})).group_by(whose).agg(pl.col("weight").sum())
    return weights.filter(pl.col("weight") >= least)[whose]


def _among(column: str, values: pl.Series) -> pl.Expr:
    return pl.col(column).is_in(values.unique().implode())


def _verdict(column: str, sides: Sides) -> pl.Expr:
    return pl.when(_among(column, sides.true)).then(True).when(_among(column, sides.false)).then(False)
