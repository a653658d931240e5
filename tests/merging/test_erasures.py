"""What `merge` does with erasures."""

import shutil
import time

import pytest
from typer.testing import CliRunner

from dnsurvey import api
from dnsurvey.adns_probe import responder
from dnsurvey.analysis.profile.traits import TRAITS
from dnsurvey.base.errors import IncompleteError
from dnsurvey.cli.main import app
from dnsurvey.db.bulk import insert_flat
from dnsurvey.db.merge import merge
from dnsurvey.db.runs import update_run
from dnsurvey.db.schema.arrivals import arrivals
from dnsurvey.db.store import Database
from support.commands import ROOT, sql
from support.survey import Survey, analysed, caution_kinds

A, B = "127.1.0.1", "127.2.0.1"


def printed(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def surveyed(db, server_db=None, name="week"):
    survey = Survey(db, targets="127.9.0.0/28", survey=name)
    for host in range(8):
        survey.resolve(f"127.9.0.{host}", [A, B, A] if host % 2 else [A, A])
    survey.save(server_db)
    return survey


def serves_on(survey, db):
    """The latest server's run stores more rows."""
    ((run_id,),), values = sql(db, "SELECT max(id) FROM runs WHERE command = 'serve'"), survey.server.take()
    with Database(db, create=True) as database, database.write() as connection:
        insert_flat(connection, arrivals, responder.COLUMNS, values, run_id=run_id)
        update_run(connection, run_id, len(values) // len(responder.COLUMNS), {})


def as_release_1_1_left_it(db):
    sql(db, "UPDATE erasures SET subject = NULL, scan_numbers = NULL")


@pytest.mark.parametrize("told", [["scanner"], ["server"], ["scanner", "server"]])
@pytest.mark.slow
def test_an_erasure_is_carried_out_where_it_arrives(tmp_path, db, told):
    files = {name: tmp_path / f"{name}.db" for name in ("scanner", "server")}
    survey = surveyed(*files.values())
    merge(list(files.values()), db)
    assert analysed(db).open_resolvers == 8
    for name in told:
        printed("forget", "127.9.0.0/30", "--db", files[name], "--yes")
    merge(list(files.values()), db)
    assert (analysed(db).open_resolvers, analysed(db).targets["erased"], caution_kinds(db)) == (4, 4, ["erased"])
    assert [survey.name(f"127.9.0.{host}")[:16].encode() in db.read_bytes() for host in (3, 4)] == [False, True]


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.slow
def test_a_log_that_grows_after_an_erasure_still_merges(tmp_path, db, is_old):
    survey = surveyed(live := tmp_path / "live.db")
    merge([live], db)
    printed("forget", "127.9.0.6/31", B, "--db", live, "--yes")
    if is_old:
        as_release_1_1_left_it(live)
    for week in range(2):
        survey.now = time.time() + week
        survey.follow(survey.name("127.9.0.9"), [A, B, A])  # B is new data, to a server that knows of its erasure
        serves_on(survey, live)
        for target in (db, tmp_path / "new.db"):
            merge([live], target)
            assert all(api.table(name, target).equals(api.table(name, live)) for name in ("arrivals", "replies"))


@pytest.mark.slow
def test_a_survey_after_an_erasure_is_whole_and_has_no_caution(tmp_path, db):
    surveyed(source := tmp_path / "source.db")
    merge([source], db)
    printed("forget", B, "--db", source, "--yes")
    merge([source], db)
    surveyed(source, name="later")
    merge([source], db)
    assert (analysed(db, survey="later").pooled, caution_kinds(db, survey="later")) == (4, [])
    assert caution_kinds(db, survey="week") == ["erased", "missing_chains"]


@pytest.mark.parametrize(("option", "left"), [([], 8), (["--everywhere"], 0)])
@pytest.mark.slow
def test_freeing_space_keeps_an_archive_and_erasing_says_so(tmp_path, caplog, option, left):
    scanner, archive = tmp_path / "scanner.db", tmp_path / "archive.db"
    surveyed(scanner)
    merge([scanner], archive)
    printed("forget", "--scan", 1, *option, "--db", scanner, "--yes")
    for number, sources in enumerate(([archive, scanner], [scanner, archive], [scanner])):
        caplog.clear()
        merge(sources, target := tmp_path / f"{number}.db" if number < 2 else archive)
        found = analysed(target)
        assert (found.open_resolvers, found.whole_chains, bool(found.arrivals)) == (left, left, bool(left))
        assert ("erased" in caplog.text) == (not left)


def test_an_erasure_waits_for_a_running_scan(tmp_path, db):
    surveyed(db, server := tmp_path / "server.db")
    printed("forget", B, "--db", server, "--yes")
    sql(db, "UPDATE runs SET closed = 0, updated = ?", time.time())
    with pytest.raises(IncompleteError, match="scan 1 is running"):
        merge([server], db)


def test_the_later_copy_of_a_scan_that_went_back_counts(tmp_path):
    surveyed(earlier := tmp_path / "earlier.db")
    later = tmp_path / shutil.copy(earlier, tmp_path / "later.db")
    sql(later, "UPDATE scans SET position = 5")
    sql(later, "UPDATE runs SET commits = commits + 1")
    for number, sources in enumerate(([earlier, later], [later, earlier])):
        merge(sources, target := tmp_path / f"{number}.db")
        assert sql(target, "SELECT position FROM scans") == [(5,)]


@pytest.mark.slow
def test_the_preview_gives_the_figures_that_the_erasure_then_leaves(tmp_path):
    db = shutil.copy(ROOT / "tests/promises/releases/1.1.0/survey.db", tmp_path)
    name = analysed(db).surveys[0]["name"]
    before = analysed(db, survey=name)
    lines = [line.split() for line in printed("forget", "127.40.0.0/16", "--db", db, "--yes").splitlines()]
    after = analysed(db, survey=name)
    assert [name, "Pooled", "share", *(f"{found.pooled_share:.1%}" for found in (before, after))] in lines
    for trait in ("minimises", "validates"):
        shares = [f"{found.profile['traits'][trait]['share']:.1%}" for found in (before, after)]
        assert [name, *TRAITS[trait].label.split(), *shares] in lines


@pytest.mark.slow
def test_surveys_keep_their_order_when_an_archive_fills_a_freed_log(tmp_path):
    surveyed(live := tmp_path / "live.db", name="first")
    second = Survey(live, targets="127.9.0.0/28", survey="second")
    for host in range(8):
        second.resolve(f"127.9.0.{host}", [A, A])
    serves_on(second, live)
    second.save(tmp_path / "unused.db")
    merge([live], archive := tmp_path / "archive.db")
    printed("forget", "--scan", 1, "--db", live, "--yes")
    merge([live, archive], merged := tmp_path / "merged.db")
    assert [survey["name"] for survey in analysed(merged).surveys] == ["first", "second"]


@pytest.mark.parametrize("option", [[], ["--everywhere"]])
@pytest.mark.slow
def test_a_survey_that_lost_one_of_its_scans_says_so_and_one_that_was_done_again_does_not(db, option):
    for targets in ("127.9.0.0/28", "127.9.1.0/28"):
        Survey(db, targets=targets, survey="week").save()
    assert "figures of week will change" in printed("forget", "--scan", 2, *option, "--db", db, "--yes")
    assert caution_kinds(db) == ["erased"]
    assert "will change" not in printed("forget", "--scan", 1, *option, "--db", db, "--yes")
    surveyed(db)
    assert caution_kinds(db) == []


@pytest.mark.slow
def test_an_erasure_by_release_1_1_bears_only_on_the_surveys_before_it(tmp_path, db):
    surveyed(db, server := tmp_path / "server.db")
    printed("forget", B, "--db", server, "--yes")
    as_release_1_1_left_it(server)
    later = Survey(db, targets="127.9.0.0/28", survey="later")
    later.resolve("127.9.0.1", [A, A])
    serves_on(later, server)
    later.save(tmp_path / "unused.db")
    sql(server, "UPDATE runs SET updated = updated + 60")
    merge([server], db)
    assert ("erased" in caution_kinds(db, survey="week"), caution_kinds(db, survey="later")) == (True, [])


@pytest.mark.slow
def test_the_preview_says_when_it_has_only_one_of_the_logs(tmp_path, db):
    surveyed(scanner := tmp_path / "scanner.db", server := tmp_path / "server.db")
    merge([scanner, server], db)
    said = ["other log" in printed("forget", B, "--db", file, "--yes") for file in (scanner, server, db)]
    assert said == [True, True, False]
