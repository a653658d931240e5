"""Each rule of the verdicts, on a few rows."""

import polars as pl
import pytest

from dnsurvey.analysis.profile.logs import Logs
from dnsurvey.analysis.profile.verdicts import NO_CONTROL, NO_LOG, TOO_FEW, verdicts
from dnsurvey.protocol.outcomes import Reply
from dnsurvey.protocol.questions import Question
from support.profiles import letters

CONTROL, BOGUS, IPV6, TCP, ALIAS, *_ = Question
ANSWER, PROMPT, SLOW, SILENT = (Reply.ANSWER, 0, 5), (Reply.ERROR, 2, 5), (Reply.ERROR, 2, 1500), (None, 0, 0)
QUESTIONS = {"target": pl.UInt32} | dict.fromkeys(["number", "question", "outcome", "rcode"], pl.UInt8)
WHOLE = {
    "depth": 2,
    "source": "a",
    "by_target": False,
    "time": 0,
    "tcp": False,
    "for_address": True,
    "for_dnssec": False,
}
SEEN = {}


def judged(*interviews, key_askers=(), several=(), gap=2.0, deep=False):
    """Each interview is a list of a question, its reply, and how its arrivals differ from WHOLE."""
    questions, arrivals = [], []
    for target, interview in enumerate(interviews):
        for number, (question, reply, *seen) in enumerate(interview):
            questions.append((target, number, question, *reply, gap * number))
            arrivals += [{"target": target, "number": number, "question": int(question)} | WHOLE | row for row in seen]
    schema = {name: QUESTIONS[name] for name in ("target", "number", "question")} | pl.DataFrame([WHOLE]).schema
    logs = Logs(
        pl.DataFrame(questions, QUESTIONS | {"delay_ms": pl.UInt16, "time": pl.Float64}, orient="row"),
        pl.DataFrame(arrivals, schema).with_columns(ipv6=pl.col("source").str.contains(":")),
        pl.Series(key_askers, dtype=pl.String),
        deep,
    )
    found = verdicts(logs, pl.Series(several, dtype=pl.UInt32))
    return found.resolvers.to_dicts(), {row["address"]: letters(row) for row in found.requesters.to_dicts()}


WORKS = (CONTROL, ANSWER, SEEN)


@pytest.mark.parametrize(
    ("interview", "expected"),
    [
        ([WORKS, (TCP, ANSWER)], "T???"),
        ([(CONTROL, ANSWER), (TCP, ANSWER), (BOGUS, ANSWER)], "????"),  # the server's log is elsewhere
        ([WORKS, (TCP, SILENT, SEEN, {"tcp": True})], "T???"),  # the reply was lost
        ([WORKS, (TCP, SILENT, SEEN, {"tcp": True, "time": 11})], "????"),  # a bystander
        ([WORKS, (TCP, PROMPT, SEEN)], "-???"),
        ([WORKS, (TCP, SLOW, SEEN, SEEN)], "????"),
        ([WORKS, (TCP, SILENT, SEEN), (TCP, SLOW, SEEN)], "--??"),
        ([WORKS, (TCP, PROMPT), (TCP, PROMPT)], "????"),  # its upstream has gone
        ([(CONTROL, SILENT, SEEN), (TCP, PROMPT, SEEN), (TCP, PROMPT, SEEN)], "????"),  # it never hears the server
        ([(CONTROL, SILENT, SEEN, {"question": ALIAS}), (IPV6, PROMPT, SEEN)], "??-?"),
        ([WORKS, (IPV6, SILENT, SEEN, {"source": "::1"})], "??6?"),
        ([WORKS, (IPV6, PROMPT, SEEN), (IPV6, ANSWER)], "??6?"),
        ([WORKS, (BOGUS, PROMPT, SEEN)], "???V"),
        ([WORKS, (BOGUS, SLOW, SEEN)], "????"),
        ([WORKS, (BOGUS, PROMPT, SEEN), (BOGUS, ANSWER)], "???-"),
        ([WORKS, (BOGUS, PROMPT), (BOGUS, PROMPT)], "????"),  # the zone is not delegated
        ([WORKS, (BOGUS, SILENT, SEEN), (BOGUS, SILENT, SEEN)], "?-??"),
        ([WORKS, WORKS], "????"),
        ([WORKS, WORKS, WORKS], "?-??"),
        ([WORKS, WORKS, WORKS, (CONTROL, ANSWER, {"depth": 0}, SEEN)], "?M??"),
        ([WORKS, WORKS, (CONTROL, ANSWER, SEEN, {"depth": 0})], "?-??"),  # a part after the whole hides nothing
        ([WORKS, WORKS, (CONTROL, ANSWER, {"depth": 0, "for_dnssec": True}, SEEN)], "?-??"),
    ],
)
def test_one_resolver(interview, expected):
    assert letters(judged(interview)[0][0]) == expected


def test_a_null_has_its_reason():
    rows, _ = judged([(CONTROL, SILENT)], [(CONTROL, ANSWER)], [WORKS], [WORKS, (TCP, ANSWER)])
    assert [row["tcp_fallback_reason"] for row in rows] == [NO_CONTROL, NO_LOG, TOO_FEW, None]
    assert "--bogus-zone" in rows[2]["validates_reason"]


def test_forwarders_of_one_upstream_vouch_for_each_other():
    once, twice = [WORKS, (TCP, SILENT, SEEN)], [WORKS, (TCP, PROMPT, SEEN), (TCP, PROMPT, SEEN)]
    rows, behind = judged(once, once)
    assert [row["tcp_fallback"] for row in rows] == [False, False] and behind["a"][0] == "-"
    rows, behind = judged(twice, [WORKS, (TCP, ANSWER, SEEN, {"tcp": True})])
    assert [row["tcp_fallback"] for row in rows] == [None, True] and behind["a"][0] == "T"


def test_a_validator_that_stops_at_the_key():
    assert judged([WORKS, (BOGUS, PROMPT)], key_askers=["a"])[0][0]["validates"]


@pytest.mark.parametrize(
    ("interview", "options", "expected"),
    [
        ([WORKS, (BOGUS, PROMPT, SEEN)], {}, "????"),
        ([WORKS, (BOGUS, PROMPT, {"by_target": True})], {}, "???V"),
        ([WORKS, (BOGUS, ANSWER, SEEN)], {}, "???-"),
        ([WORKS, (BOGUS, ANSWER, SEEN)], {"key_askers": ["a"]}, "????"),  # the forwarder may have turned checking off
        ([(CONTROL, ANSWER, {"depth": 0, "for_address": False}, SEEN)], {}, "????"),
        ([(CONTROL, ANSWER, {"depth": 0}, SEEN)], {}, "?M??"),
        ([(CONTROL, ANSWER, SEEN, {"question": ALIAS, "depth": 0, "for_address": False})], {}, "?M??"),
        ([(IPV6, ANSWER, SEEN, {"source": "::1"})], {}, "??6?"),
        ([(IPV6, ANSWER, SEEN, {"source": "b"}, {"source": "::1"})], {}, "????"),
        ([(IPV6, ANSWER, SEEN, {"source": "::1"})], {"several": [0]}, "????"),
    ],
)
def test_what_is_put_down_to_a_requester(interview, options, expected):
    assert judged(interview, **options)[1]["a"] == expected


@pytest.mark.parametrize("question", [BOGUS, TCP, IPV6])
def test_a_refusal_counts_only_while_its_upstream_is_calm(question):
    def has_verdict(*others, gap=2.0):
        return letters(judged([WORKS, (question, PROMPT, SEEN)], *others, gap=gap)[0][0]) != "????"

    assert has_verdict() and not has_verdict(gap=11)
    assert not has_verdict([WORKS, (CONTROL, PROMPT)])
    assert has_verdict([WORKS, WORKS, (CONTROL, PROMPT)]) and has_verdict([WORKS, (CONTROL, SILENT)])
    assert has_verdict([(CONTROL, ANSWER, {"source": "b"}), (CONTROL, PROMPT)])


def test_a_refusal_before_the_whole_name_was_fetched_needs_a_requester_that_validates():
    cut_short, lenient = [WORKS, (BOGUS, PROMPT, {"depth": 1})], [WORKS, (BOGUS, ANSWER, SEEN)]
    assert judged(cut_short)[0][0]["validates"] is None
    assert judged(cut_short, key_askers=["a"])[0][0]["validates"] is True
    # A forwarder may validate behind an upstream that does not. One that refuses only at times is under a limit.
    assert judged(cut_short, lenient, key_askers=["a"])[0][0]["validates"] is True
    assert judged(cut_short, [*cut_short, *lenient[1:]], key_askers=["a"])[0][0]["validates"] is None


def test_under_a_deep_zone_nobody_is_said_not_to_minimise():
    (whole, parted), _ = judged([WORKS] * 3, [(CONTROL, ANSWER, {"depth": 0}, SEEN)], deep=True)
    assert (whole["minimises"], parted["minimises"]) == (None, True) and "labels" in whole["minimises_reason"]
