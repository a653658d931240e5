"""What in a profile's logs speaks for and against each trait, as docs/methods.md defines it.

Questions have target, number, question, the time of asking, `was_calm`, and their best reply's outcome, rcode and
delay_ms. Arrivals are the queries that the questions caused at the probe server, in the order of time. They have
target, number, and

    question, depth           whose name it is, and how much of it was asked for: DEPTH is all
    source, by_target, time   the requester, whether that is the open resolver itself, and when it asked
    tcp, ipv6                 how it came
    for_address, for_dnssec   whether its type is A; whether it is DS or DNSKEY
"""

from typing import NamedTuple

import polars as pl

from ...db.questions import QUESTION
from ...protocol.outcomes import Reply
from ...protocol.questions import CALM_SECONDS, DEPTH, PROMPT_MS, Question
from ...protocol.wire import SERVFAIL

PROOF = 2  # the weight of failures that is no accident
WHOLE_NAMES = 3  # questions that must all have come whole
NEAR_SECONDS = 10.0  # within which a control must have been answered

ANSWERED = pl.col("outcome").eq_missing(Reply.ANSWER)
# A failure weighs 1. A prompt refusal weighs 2, since a lost packet would have made the resolver wait.
_WEIGHT = 1 + (pl.col("outcome").is_not_null() & (pl.col("delay_ms") < PROMPT_MS)).cast(pl.UInt32)


class Observed(NamedTuple):
    """The logs of the resolvers that passed the control, as one trait sees them."""

    questions: pl.DataFrame  # the trait's own
    arrivals: pl.DataFrame  # that those caused
    all_arrivals: pl.DataFrame
    key_askers: pl.Series  # the addresses that have asked for the bogus zone's key
    with_several_chains: pl.Series  # the targets that had several in the survey
    has_deep_zone: bool  # under which BIND does not minimise, whatever its settings


class Shown(NamedTuple):
    """Those for which a trait is true, and those for which it is false unless it is true."""

    true: pl.Series
    false: pl.Series


class Evidence(NamedTuple):
    targets: Shown
    sources: Shown


def with_calm(questions: pl.DataFrame, arrivals: pl.DataFrame) -> pl.DataFrame:
    """Adds `was_calm`: around that time its path reached the server, and promptly refused no control.

    A resolver's path is its own, and that of every resolver with which it shares a requester.
    """
    asked = questions.join(arrivals.select("target", "source").unique(), on="target").sort("time")
    followed = arrivals.filter(question=int(Question.ALIAS)).select(*QUESTION, has_alias=True).unique()
    asked = asked.join(followed, on=QUESTION, how="left", maintain_order="left")
    refusals = asked.filter(pl.col("question") == Question.CONTROL, ~ANSWERED, _WEIGHT == 2)

    def is_near(others: pl.DataFrame, seconds: float) -> pl.Series:
        times = others.select("source", "time", other="time")
        nearest = asked.join_asof(times, on="time", by="source", strategy="nearest", check_sortedness=False)
        return ((nearest["other"] - nearest["time"]).abs() <= seconds).fill_null(False)

    asked = asked.with_columns(
        works=is_near(asked.filter(ANSWERED | pl.col("has_alias")), NEAR_SECONDS), fails=is_near(refusals, CALM_SECONDS)
    )
    calm = asked.group_by(QUESTION).agg(was_calm=pl.col("works").any() & ~pl.col("fails").any())
    return questions.join(calm, on=QUESTION, how="left", maintain_order="left")


def tcp_fallback(observed: Observed) -> Evidence:
    """It comes back over TCP after a truncated answer."""
    own = observed.arrivals.filter("for_address", depth=DEPTH)
    over_tcp, truncated = own.filter("tcp"), own.filter(~pl.col("tcp"))
    return _comes_through(observed.questions, truncated, over_tcp["target"], over_tcp["source"])


def reaches_ipv6(observed: Observed) -> Evidence:
    """It reaches the server over IPv6. An IPv4 address does if it alone was referred, and the question then came so."""
    over_ipv6 = observed.all_arrivals.filter("ipv6")
    referred = observed.arrivals.filter(~pl.col("ipv6"), ~pl.col("for_dnssec"))
    alone = _of_one_requester(referred).filter(~among("target", observed.with_several_chains))
    able = pl.concat([over_ipv6["source"], alone.join(over_ipv6, on=QUESTION, how="semi")["source"]])
    return _comes_through(observed.questions, referred, over_ipv6["target"], able)


def _comes_through(questions: pl.DataFrame, sent_on: pl.DataFrame, came: pl.Series, able: pl.Series) -> Evidence:
    """`sent_on` are the arrivals that were told to come another way. `came` are targets, and `able` requesters.

    A failure is a calm question that was sent on, of a target that never came. Those of one requester add up, so the
    forwarders of one upstream vouch for each other. A target whose requester came for another has only lost packets.
    """
    true = pl.concat([came, questions.filter(ANSWERED)["target"]])
    weighed = questions.filter("was_calm", ~among("target", true)).select(*QUESTION, weight=_WEIGHT)
    failures = sent_on.select(*QUESTION, "source").unique().join(weighed, on=QUESTION)
    unable = _proven(failures, "source")
    proven = pl.concat([_proven(failures, "target"), failures.filter(among("source", unable))["target"]])
    unlucky = failures.filter(among("source", able))["target"]
    return Evidence(Shown(true, proven.filter(~proven.is_in(unlucky.implode()))), Shown(able, unable))


def minimises(observed: Observed) -> Evidence:
    """It asks for a part of the name before the whole.

    A forwarder that looks for zone cuts does so too, through its upstream. So a part is the requester's own doing only
    if its type is A, if it belongs to the alias, which the forwarder has not seen yet, or if the target itself asked.
    """
    arrivals = observed.all_arrivals.filter(~pl.col("for_dnssec"))
    wholes_so_far = (pl.col("depth") == DEPTH).cum_sum().over(*QUESTION, "question")
    parts = arrivals.filter(wholes_so_far == 0)
    own = parts.filter(pl.col("for_address") | pl.col("by_target") | (pl.col("question") == Question.ALIAS))
    whole = arrivals.filter(pl.col("question") != Question.ALIAS).join(parts, on=QUESTION, how="anti")
    whole = whole.with_columns(weight=int(not observed.has_deep_zone))
    of_others = whole.filter(~among("target", parts["target"]))
    return Evidence(
        Shown(parts["target"], _proven(whole, "target", WHOLE_NAMES)),
        Shown(own["source"], _proven(of_others, "source", WHOLE_NAMES)),
    )


def validates(observed: Observed) -> Evidence:
    """It refuses the bogus zone's answers.

    A calm refusal counts if the server did answer the whole name, or if one of the target's requesters has asked for
    the zone's key, unless that one has both refused and answered some target, as under a limit. It may be a
    forwarder's, so only a target that asks by itself is credited as a requester.
    """
    asked, fetched = observed.questions, observed.arrivals
    arrivals, key_askers = observed.all_arrivals, observed.key_askers
    accepted, refused = asked.filter(ANSWERED), asked.filter("was_calm", rcode=SERVFAIL).with_columns(weight=_WEIGHT)
    wavering = asked.filter(among("target", accepted["target"]), rcode=SERVFAIL)["target"]
    limiting = fetched.filter(among("target", wavering))["source"]
    strict = arrivals.filter(among("source", key_askers), pl.col("by_target") | ~among("source", limiting))
    whole = refused.join(fetched.filter(depth=DEPTH), on=QUESTION, how="semi")
    refusing = _proven(pl.concat([whole, refused.filter(among("target", strict["target"]))]), "target")
    refusing = refusing.filter(~refusing.is_in(accepted["target"].implode()))
    passed_on = _of_one_requester(fetched).join(accepted, on=QUESTION, how="semi")
    return Evidence(
        Shown(refusing, accepted["target"]),
        Shown(
            arrivals.filter("by_target", among("target", refusing))["source"],
            passed_on.filter(pl.col("by_target") | ~among("source", key_askers))["source"],
        ),
    )


def _of_one_requester(arrivals: pl.DataFrame) -> pl.DataFrame:
    return arrivals.filter(pl.col("source").n_unique().over(QUESTION) == 1)


def _proven(rows: pl.DataFrame, whose: str, least: int = PROOF) -> pl.Series:
    """The targets or sources whose questions weigh enough, each counted once."""
    weights = rows.unique(list({*QUESTION, whose})).group_by(whose).agg(pl.col("weight").sum())
    return weights.filter(pl.col("weight") >= least)[whose]


def among(column: str, values: pl.Series) -> pl.Expr:
    return pl.col(column).is_in(values.unique().implode())
