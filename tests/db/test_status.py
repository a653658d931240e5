"""What `status` makes of the runs' counters."""

import json

import pytest

from dnsurvey.analysis.report.status import read_status
from dnsurvey.db.store import Database
from support.commands import sql
from support.survey import Survey


@pytest.mark.parametrize(
    ("counters", "rate"),
    [({"answers": 113, "answered": 40}, 0.4), ({"answers": 113}, 1), ({"answers": 50}, 0.5), ({}, None)],
)
def test_the_hit_rate_counts_a_target_once(db, counters, rate):
    Survey(db).save()
    sql(db, "UPDATE runs SET counters = ? WHERE command = 'scan'", json.dumps({"sent": 100} | counters))
    with Database(db) as database:
        assert read_status(database).scans[0].hit_rate == rate
