"""From a scan's steps and replies to its chains and open resolvers, in the stages that docs/methods.md defines.

A step is one query at the probe server for a probe name or a challenge. Steps have the columns

    target, attempt   the probe that the name belongs to
    source            the requester, as a number that stands for its address
    server, time      the probe server's run that it asked, and when
    step              how many challenges came before: 0 for the probe name itself
    asked, issued     the challenge that it asked for, and the one that it got
    outcome           an Arrival

and come in the order in which they happened. Replies are as db/replies.py gives them. All times are by one clock.
"""

import numpy as np
import polars as pl

from ...db.frames import first_rows, is_duplicated
from ...protocol.outcomes import CHAIN_SECONDS, Arrival, Kind, Reply
from ...protocol.rule import MAX_CHAIN

PROBE = ["target", "attempt"]
ONLOOKER_SECONDS = 0.5  # after its target's answer, by which a parallel upstream has begun its chain

_IS_END = pl.col("row") == pl.col("chain")


def with_answers(steps: pl.DataFrame, best_answers: pl.DataFrame) -> pl.DataFrame:
    """Adds when each step's target `answered`, if it did.

    A final step `is_other` than the one that served it if the answer names another challenge, or came well before.
    """
    answers = best_answers.select("target", "challenge", answered="time")
    named = answers.select(pl.exclude("target").gather(first_rows(answers["target"], steps["target"])))
    is_other = (named["challenge"] != steps["asked"]) | (steps["time"] > named["answered"] + ONLOOKER_SECONDS)
    return steps.with_columns(named["answered"], is_other=is_other.fill_null(False))


def is_timely(steps: pl.DataFrame) -> pl.Series:
    """Whether each step lies within CHAIN_SECONDS of its probe's first, or of its answer. Others are replays."""
    timely = (steps["time"] <= steps["answered"] + CHAIN_SECONDS).fill_null(False)
    if timely.all():
        return timely
    undecided = steps["target"].is_in(steps["target"].filter(~timely).implode())
    deadline = pl.max_horizontal(pl.col("time").min().over(PROBE), "answered") + CHAIN_SECONDS
    decided = steps.filter(undecided).select(pl.col("time") <= deadline).to_series()
    return timely.scatter(undecided.arg_true(), decided)


def linked_steps(steps: pl.DataFrame) -> pl.DataFrame:
    """Adds each step's `row`, and `earlier`: the row of the step that got the challenge that this one asks for."""
    steps = steps.with_row_index("row")
    issuers = steps.select(challenge("issued"), "row").filter(steps["outcome"] == Arrival.CHALLENGED)
    asked = steps.select(challenge("asked")).to_series()
    earlier = issuers["row"].gather(first_rows(issuers["challenge"], asked))
    return steps.with_columns(earlier=pl.when(pl.col("step") > 0).then(earlier))


def challenge(column: str) -> pl.Expr:
    """One number for a target's challenge."""
    return (pl.col("target").cast(pl.UInt64) * 2**32 + pl.col(column)).alias("challenge")


def paths(steps: pl.DataFrame) -> pl.DataFrame:
    """For each final answer, the steps that led to it from the probe name, in order. `chain` is the final answer's row.

    A path is left out if the log lacks one of its steps, or if it was accepted only because two addresses share a mark.
    """
    reached, walked = steps.select("row", chain="row").filter(steps["outcome"] != Arrival.CHALLENGED), []
    for _ in range(MAX_CHAIN + 1):
        walked.append(reached)
        reached = reached.with_columns(row=steps["earlier"].gather(reached["row"])).drop_nulls("row")
    links = pl.concat(reversed(walked), rechunk=True)
    found = steps.drop("issued", "outcome")[links["row"]].with_columns(
        links["chain"], exhausted=steps["outcome"].gather(links["chain"]) == Arrival.EXHAUSTED
    )
    is_repeated = (links["row"] != links["chain"]) & (found["source"] == steps["source"].gather(links["chain"]))
    return found.filter(
        _in_chain_with(found, found["step"] == 0) & _in_chain_with(found, found["exhausted"] | is_repeated)
    )


def _in_chain_with(paths: pl.DataFrame, marked: pl.Series) -> pl.Series:
    """For each step, whether a step of its chain is marked."""
    chain = paths["chain"].to_numpy()
    return pl.Series(np.bincount(chain, marked.to_numpy())[chain] > 0)


def of_bystanders(paths: pl.DataFrame) -> pl.DataFrame:
    """The steps of requesters that are in no path that served a target."""
    is_idle = paths.select(_IS_END & (pl.col("answered").is_null() | pl.col("is_other"))).to_series()
    if not is_idle.any():
        return paths.clear()
    serving = paths["source"].filter(~_in_chain_with(paths, is_idle))
    return paths.filter(~pl.col("source").is_in(serving.unique().implode()), ~pl.col("by_target"))


def finished_steps(paths: pl.DataFrame, answers: pl.DataFrame, gear: pl.Series) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The steps of the chains that count, and those of onlookers' chains. The requesters in `gear` only ever look on.

    There is something to decide only where a target has several paths, or one that may not have served it.
    """
    of_gear = paths.clear()
    if len(gear):
        is_gears = _in_chain_with(paths, paths["source"].is_in(gear.implode()) & paths["answered"].is_not_null())
        of_gear, paths = paths.filter(is_gears), paths.filter(~is_gears)
        of_gear = of_gear.join(paths, on="row", how="anti")  # it may take up another's chain
    ends = paths.select("target", "is_other").filter(paths["row"] == paths["chain"])
    doubted = ends.filter(is_duplicated(ends["target"]) | ends["is_other"])["target"]
    has_several = paths["target"].is_in(doubted.implode())
    several = of_one_attempt(chain_steps(paths.filter(has_several)), answers).with_columns(has_several=True)
    is_onlookers = several["chain"].is_in(onlookers_chains(several, answers).implode())
    alone = paths.filter(~has_several).with_columns(begins=pl.lit(0, several["begins"].dtype), has_several=False)
    onlooking = pl.concat([several.filter(is_onlookers).select(paths.columns), of_gear])
    return pl.concat([alone, several.filter(~is_onlookers)]), onlooking


def chain_steps(paths: pl.DataFrame) -> pl.DataFrame:
    """The steps of each finished chain, in order, with the step that it `begins` at.

    A chain begins at the probe name, or at a challenge that is asked for again after its chain was finished. Some
    forwarders do that, perhaps through another upstream, which shares no pool with the first. A chain that begins at
    its final answer is a retransmission.
    """
    beginnings = _asked_again(paths).group_by("chain").agg(begins=pl.col("step").max())
    steps = paths.join(beginnings, on="chain", how="left").with_columns(pl.col("begins").fill_null(0))
    retransmitted = steps.filter(_IS_END, pl.col("step") == pl.col("begins"))
    steps = steps.filter(pl.col("step") >= pl.col("begins")).join(retransmitted, on="chain", how="anti")
    return steps.sort("chain", "step")


def _asked_again(paths: pl.DataFrame) -> pl.DataFrame:
    """The steps that ask for a challenge through which another chain was finished first.

    A forwarder asks again within less than the doubt about two servers' clocks. So a step at another server need not
    be seen to come after that finish, and of two servers' final answers, that to the challenged requester is first.
    """
    ends = paths.filter(_IS_END).join(paths.select(earlier="row", challenged="source").unique(), on="earlier")
    is_spread = (pl.col("server").min() != pl.col("server").max()).over("earlier")
    finished = pl.when(is_spread).then(pl.col("chain").min().over("earlier")).otherwise("chain").cast(pl.Int64)
    turn = 2 * finished + (pl.col("source") != pl.col("challenged"))
    steps = paths.filter(pl.col("step") > 0).join(ends.select("chain", turn=turn, ended_at="server"), on="chain")
    firsts = steps.sort("turn", "chain").unique("earlier", keep="first")
    steps = steps.join(firsts.select("earlier", first="chain", first_at="ended_at", its_row="row"), on="earlier")
    is_after = (pl.col("first") < pl.col("row")) | (pl.col("first_at") != pl.col("server"))
    return steps.filter(pl.col("row") != pl.col("its_row"), is_after)


def of_one_attempt(steps: pl.DataFrame, answers: pl.DataFrame) -> pl.DataFrame:
    """Of a target that was probed again, the chain steps of the first attempt that finished any and was answered.

    If none is known to have been answered, it is the first that finished any.
    """
    answered = answers.select(*PROBE, is_answered=True).unique()
    ends = steps.filter(_IS_END).join(answered, on=PROBE, how="left")
    first = ends.group_by("target").agg(pl.col("attempt").sort_by(pl.col("is_answered").is_null(), "chain").first())
    return steps.join(first, on=PROBE, how="semi", maintain_order="left")


def onlookers_chains(steps: pl.DataFrame, answers: pl.DataFrame) -> pl.Series:
    """The chains that began after their target had been served: its answer had come, and the chain for it had ended.

    The answer names that chain by its last challenge. Where it names none, the first chain to end is spared, unless a
    requester that is an onlooker elsewhere began it.
    """
    steps = steps.drop("answered")
    answers = answers.select("target", "challenge", of="attempt", answered="time").join(
        steps.filter(_IS_END), on="target"
    )
    answers = answers.filter(pl.col("of").is_null() | (pl.col("of") == pl.col("attempt")))
    named_end = pl.col("time").filter(pl.col("challenge") == pl.col("asked")).min()
    served = answers.group_by("target").agg(
        served=pl.max_horizontal(pl.col("answered").min(), named_end),
        spared=pl.col("time").filter(pl.col("challenge").is_null()).min(),
    )
    beginnings = steps.filter(pl.col("step") == pl.col("begins")).join(served, on="target")
    late = beginnings.filter(pl.col("time") > pl.col("served") + ONLOOKER_SECONDS)
    is_certain = (late["time"] > late["spared"] + ONLOOKER_SECONDS).fill_null(True)
    return late["chain"].filter(is_certain | late["source"].is_in(late["source"].filter(is_certain).implode()))


def chains(steps: pl.DataFrame, addresses: pl.Series) -> pl.DataFrame:
    """One row for each distinct finished chain of a target: its `egress`, which is its requesters in order."""
    alone, several = steps.filter(~pl.col("has_several")), steps.filter("has_several")
    # A whole chain's last requester is its only repeat, unless the server cut it short.
    alone = _egress(alone.filter(~_IS_END | pl.col("exhausted")), addresses)
    several = (
        _egress(several.unique(["chain", "source"], keep="first", maintain_order=True), addresses)
        .sort(~pl.col("from_probe_name"), "exhausted")
        .unique(["target", "egress"], keep="first", maintain_order=True)
    )
    return pl.concat([alone.with_columns(in_table_1=True), with_table_1_choice(several)])


def _egress(requesters: pl.DataFrame, addresses: pl.Series) -> pl.DataFrame:
    rows = requesters.select("chain", "target", "exhausted", "begins", egress=addresses.gather(requesters["source"]))
    chain = rows["chain"].to_numpy()
    is_pooled = pl.Series(np.bincount(chain)[chain] > 1)  # most are not, and need no joining
    pooled = rows.filter(is_pooled).group_by("chain").agg(pl.col("target", "exhausted", "begins").first(), "egress")
    rows = pl.concat([rows.filter(~is_pooled), pooled.with_columns(pl.col("egress").list.join(" "))])
    return rows.select("target", "exhausted", "egress", from_probe_name=pl.col("begins") == 0)


def with_table_1_choice(chains: pl.DataFrame) -> pl.DataFrame:
    """Adds `in_table_1`, true for one of each target's chains from the probe name.

    The target's address draws the lot. Taking the first to finish would favour short chains.
    """
    place = pl.int_range(pl.len()).over("target")
    chosen = place == drawn_lot("target") % pl.col("from_probe_name").sum().clip(1).over("target")
    return chains.sort(~pl.col("from_probe_name"), "egress").with_columns(in_table_1=chosen)


def drawn_lot(address: str) -> pl.Expr:
    """A number of 16 bits that looks random: Knuth's multiplicative hash."""
    return pl.col(address).cast(pl.UInt64) * 2654435761 % 2**32 // 2**16


def resolvers(answers: pl.DataFrame, steps: pl.DataFrame, chains: pl.DataFrame) -> pl.DataFrame:
    """One row for each target that returned the server's answer, with its kind."""
    asked_itself = pl.col("target").is_in(steps["target"].filter(steps["by_target"]).implode())
    has_chain = first_rows(chains["target"], answers["target"]).is_not_null()
    kind = (
        pl.when(pl.col("source") != pl.col("target"))
        .then(int(Kind.TRANSPARENT_FORWARDER))
        .when(asked_itself)
        .then(int(Kind.RESOLVER))
        .when(has_chain)
        .then(int(Kind.FORWARDER))
    )
    return answers.select("target", kind=kind.cast(pl.UInt8))


def unconfirmed(best_replies: pl.DataFrame, chains: pl.DataFrame) -> dict[str, int]:
    """The targets with a whole chain in the log whose reply was cut, or held no address."""
    outcomes = best_replies.join(chains, on="target", how="semi")["outcome"]
    return {reply.name.lower(): int((outcomes == reply).sum()) for reply in (Reply.TRUNCATED, Reply.EMPTY)}


def own_features(steps: pl.DataFrame, features: list[str]) -> pl.DataFrame:
    """For each requester, how many of its own queries had each feature.

    The query that begins a chain may be a client's, passed on as it came. So a query is the requester's own if it
    follows a challenge, or if the requester is the target, whose client is the scanner.
    """
    own = steps.lazy().filter((pl.col("step") > pl.col("begins")) | pl.col("by_target"))
    return own.group_by("source").agg(pl.col(features).sum()).collect()
