"""A probe server runs for months. Its faults bear only on the surveys that they fell in."""

from types import SimpleNamespace

import pytest

from dnsurvey.db import runs
from dnsurvey.db.merge import merge
from dnsurvey.db.store import Database
from support.commands import sql
from support.survey import Survey, analysed


@pytest.mark.parametrize("ahead", [0, -500])
@pytest.mark.parametrize(
    ("commits", "said"),
    [
        ([(-300, -299, {"kernel_drops": 5}), (299, 300, {"kernel_drops": 7})], None),
        ([(-300, -299, {"kernel_drops": 5}), (29, 30, {"kernel_drops": 7})], "2 incoming"),
        ([(-300, 300, {"rows_dropped": 9})], "9 rows"),
        ([(30, 4000, {}), (4000, 4000.5, {"clock_steps": 1})], "1 clock steps"),
        ([(30, -200, {}), (-200, -199.5, {"clock_steps": 1})], "1 clock steps"),
    ],
    ids=["before and after", "during", "an outage", "a clock set forward", "a clock set back"],
)
@pytest.mark.slow
def test_only_the_faults_during_a_survey_are_its_cautions(tmp_path, db, monkeypatch, commits, said, ahead):
    """The scan runs from second 0 to second 60. Each commit has the time of the one before it, and its own."""
    survey = Survey(db, targets="127.9.0.1")
    survey.resolve("127.9.0.1", ["127.1.0.1"] * 2)
    survey.save(server := tmp_path / "server.db")
    sql(db, "UPDATE runs SET updated = started + 60")
    sql(server, "UPDATE arrivals SET time = time + ?", ahead)
    sql(server, "UPDATE runs SET started = ? - 900", survey.began + ahead)
    for heartbeat, second, counters in [*commits, (4999, 5000, commits[-1][2])]:
        sql(server, "UPDATE runs SET updated = ?", survey.began + ahead + heartbeat)
        with monkeypatch.context() as patch, Database(server) as database, database.write() as connection:
            patch.setattr(runs, "time", SimpleNamespace(time=lambda second=second: survey.began + ahead + second))
            runs.update_run(connection, 1, 0, counters, closed=second == 5000)
        merge([server], db)
    found = analysed(db)
    assert [f"Probe server: {said}" in caution["text"] for caution in found.cautions] == [True] * bool(said)
    assert found.servers[0]["counters"] == commits[-1][2]
