"""Where an old file cannot tell, the answer is "unknown"."""

import json
from ipaddress import IPv4Network

import pytest

from dnsurvey import api
from dnsurvey.analysis.study.lookup import look_up
from dnsurvey.db.schema.scans import exclusions
from dnsurvey.db.store import Database
from dnsurvey.protocol.address_set import AddressSet
from dnsurvey.protocol.outcomes import Exclusion
from support.commands import sql
from support.survey import Survey, analysed

ALONE = ["127.1.0.1"] * 2


def probed(db, address):
    with Database(db) as database:
        return look_up(database, IPv4Network(address)).scans[1].probed


@pytest.mark.parametrize(("is_resumed", "gone", "silent_one"), [(True, 1, True), (False, 0, None)])
@pytest.mark.slow
def test_targets_that_the_first_release_skipped_have_not_gone(db, is_resumed, gone, silent_one):
    """The upper half opted out after the scan's first 20 targets, and one resolver of the lower half has closed."""
    for name in ("old", "new"):
        survey = Survey(db, targets="127.9.0.0/26", survey=name, seed=1)
        order = b"".join(survey.plan.remaining()).decode().split()
        skipped = [target for target in order[20:] if int(target.split(".")[3]) >= 32]
        for target in order if name == "old" else set(order) - {*skipped, "127.9.0.1"}:
            survey.resolve(target, ALONE)
        survey.save()
    counters = json.dumps({"sent": 64 - len(skipped), "skipped": len(skipped)})
    sql(db, "UPDATE runs SET version = '1.0.0', counters = ? WHERE scan_id = 2", counters)
    if is_resumed:  # by a release that records the opt-outs that it begins with
        row = {"run_id": 3, "number": 0, "time": 2e9, "position": 64, "reason": Exclusion.OPT_OUT}
        with Database(db) as database, database.write() as connection:
            blocked = AddressSet([0x7F090020], [0x7F09003F]).to_bytes()
            connection.execute(exclusions.insert().values(**row, addresses=blocked))
    found = api.compare("old", "new", db)
    assert (found.data["gone"], found.data["not_compared"]) == (gone, len(skipped) + 1 - gone)
    assert [caution["kind"] for caution in found.cautions] == ["unrecorded_skips"]
    assert [probed(db, address) for address in (skipped[0], order[0], "127.9.0.1")] == [None, True, silent_one]
    targets = analysed(db, survey="new").targets
    assert (targets["opted_out"], targets["silent"]) == (len(skipped), 1)


def test_replies_that_the_first_release_misjudged_are_judged_again_with_a_notice(db):
    survey = Survey(db)
    records = survey.follow(survey.name("127.9.0.1"), ALONE)
    wire = survey.reply("127.9.0.1", records + records[-1:])
    survey.save()
    sql(db, "UPDATE replies SET outcome = 2, payload = ?", wire)
    found = api.pools(db)
    assert (found.data["open_resolvers"], found.data["judged_again"]) == (1, 1)
    assert any("judged again" in note for note in found.notes)
