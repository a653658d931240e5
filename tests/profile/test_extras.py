"""Software and large answers, on a few rows."""

import re

import pytest

from dnsurvey import api
from dnsurvey.db.runs import begin_run, update_run
from dnsurvey.db.schema.scans import questions
from dnsurvey.db.store import Database
from dnsurvey.protocol.addresses import to_number
from dnsurvey.protocol.outcomes import Reply
from dnsurvey.protocol.questions import Question
from dnsurvey.scanner.engine.plan import ScanOptions
from dnsurvey.scanner.engine.planning import make_plan
from support.commands import run
from support.survey import Survey


def profiled(db, name, replies):
    """A survey with an unfinished profile. Each resolver has a list of question, outcome, size and text."""
    survey, rows = Survey(db, targets="127.9.0.0/24", survey=name), []
    for host, own in enumerate(replies):
        survey.resolve(target := f"127.9.0.{host}", ["127.1.0.1"] * 2)
        for number, reply in enumerate([(Question.CONTROL, Reply.ANSWER, 100, None), *own]):
            row = dict(zip(("question", "outcome", "size", "text"), reply, strict=True))
            rows.append({"time": survey.now, "target": to_number(target), "number": number, "rcode": 0} | row)
    survey.save()
    plan = make_plan(ScanOptions("probe.example", allow_reserved=True, kind="profile", source=name), db)
    with Database(db) as database, database.write() as connection:
        run_id = begin_run(connection, "profile", {"blocklists": {}, "rate": 0}, scan_id=plan.record(connection))
        connection.execute(questions.insert(), [row | {"run_id": run_id} for row in rows])
        update_run(connection, run_id, len(rows), {}, closed=True)


def claiming(*texts):
    return [[(Question.VERSION, Reply.ANSWER, 80, text)] for text in texts]


def test_a_text_that_only_begins_like_a_version_names_no_software(db):
    claims = {
        "9.11.4-P2-RedHat-9.11.4-26.P2.el7": ("BIND", "9.11.4"),
        "9.8.2rc1-RedHat": ("BIND", "9.8.2"),
        "9.18.1": ("BIND", "9.18.1"),
        "dnsmasq-pi-hole-v2.90+1": ("dnsmasq", "2.90"),
        "dnsmasq-UNKNOWN": ("dnsmasq", None),
        **dict.fromkeys(("9.9.9.9", "8.8.4.4", "unbounded joy", "dnsmasquerade"), (None, None)),
    }
    profiled(db, "one", claiming(*claims))
    assert api.table("resolvers", db).select("software", "version").rows() == list(claims.values())


@pytest.mark.slow
def test_profiles_of_different_sizes_stand_side_by_side_as_shares(db):
    profiled(db, "old", claiming(*["unbound 1.17.1", "9.18.1"] * 5))
    profiled(db, "new", claiming("unbound 1.17.1"))
    said = run("compare", "old", "new", "--db", db, "--full").stdout
    assert re.search(r"software +10 +1\n +Claim BIND +50.0% +0.0%\n +Claim Unbound +50.0% +100.0%", said)


@pytest.mark.parametrize(
    ("largest", "is_doubted"), [([None], True), ([Reply.TRUNCATED], False), ([None, Reply.ANSWER], False)]
)
def test_a_profiles_cautions_go_wherever_its_figures_do(db, largest, is_doubted):
    smaller = (Question.UP_TO_1232, Reply.ANSWER, 1200, None)
    for name in ("old", "new"):
        profiled(db, name, [[smaller, (Question.UP_TO_4096, outcome, 4060, None)] for outcome in largest])
    for result in (api.pools(db, survey="new"), api.compare("old", "new", db), api.trend(db)):
        kinds = [caution["kind"] for caution in result.cautions]
        assert "unfinished_profile" in kinds and ("large_replies_lost" in kinds) == is_doubted
