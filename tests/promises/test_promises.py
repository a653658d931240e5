"""Programs and databases from every release keep working. A failure here is mended in the product, not the record."""

import gzip
import json
import logging
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from dnsurvey.cli.main import app
from promises.surface import PARTS
from support.commands import run, sql

RELEASES = sorted(Path(__file__).with_name("releases").iterdir())

# The whole race takes minutes, and a short one has the same keys.
SHORT_RACE = """
from dnsurvey.cli.main import main
from dnsurvey.lab.cguard import poisoning_race
poisoning_race.ID_BITS, poisoning_race.NAMES = 1, 6
main()
"""


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path, caplog):
    """A copy, since opening a database may migrate it."""
    caplog.set_level(logging.INFO, "dnsurvey")  # as the commands do, but undone afterwards
    return shutil.copytree(request.param, tmp_path / "release")


def output(*words, status=0):
    if words[:2] == ("simulate", "poisoning"):
        return subprocess.check_output([sys.executable, "-c", SHORT_RACE, *words], text=True, timeout=500)
    if words[:2] == ("dpar", "ingest"):
        return run(*words, status=status).stdout
    # The rest only read, so they can share this process, which is much quicker.
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.stdout


def breaks(promised, found):
    """Facts that are lost, and new demands by something that was released. To demand less is no break."""
    found = found | {fact.replace("--round takes text", "--round takes a whole number") for fact in found}  # or a name
    demands = {fact for fact in promised | found if ": requires " in fact}
    new = {fact for fact in demands - promised if f"{fact.partition(':')[0]}: exists" in promised}
    return sorted(f"lost: {fact}" for fact in promised - found - demands) + sorted(f"new: {fact}" for fact in new)


def facts(release, part):
    return set((release / f"{part}.txt").read_text().splitlines())


def is_implied(release, part):
    """The part reads no stored database, and the latest release promises all that this one did."""
    is_live = part in ("json_of_measurements", "json_of_poisoning", "metrics")
    return is_live and release != RELEASES[-1] and facts(release, part) <= facts(RELEASES[-1], part)


@pytest.mark.parametrize(
    ("release", "part"),
    [(own, part) for own in RELEASES for part in PARTS if (own / f"{part}.txt").exists() and not is_implied(own, part)],
    ids=lambda value: getattr(value, "name", value),
    indirect=["release"],
)
@pytest.mark.slow
def test_all_that_a_release_offered_is_still_there(release, part):
    promised = facts(release, part)
    broken = breaks(promised, set(PARTS[part](output, release)))
    assert promised and not broken, "\n".join(broken)


def test_every_command_with_json_has_its_keys_recorded(release):
    lines = (release / "commands.txt").read_text().splitlines()
    offering = {line.partition(":")[0].removeprefix("dnsurvey ") for line in lines if ": --json " in line}
    recorded = {line.partition(":")[0] for path in release.glob("json_*") for line in path.read_text().splitlines()}
    assert offering and offering <= recorded


def test_additions_are_no_breaks_but_new_demands_are():
    promised = {"scan: exists", "scan: requires --zone", "scan: --edns is a flag"}
    assert breaks(promised, promised - {"scan: requires --zone"} | {"new: exists", "new: requires --x"}) == []
    assert breaks(promised, {"scan: exists", "scan: requires --x"}) == [
        "lost: scan: --edns is a flag",
        "new: scan: requires --x",
    ]


@pytest.mark.parametrize("merged", [False, True], ids=["directly", "after merge"])
@pytest.mark.slow
def test_a_released_database_exports_the_same_rows(release, merged):
    db = release / "survey.db"
    tables = [name for (name,) in sql(db, "SELECT name FROM sqlite_master WHERE type = 'table'")]
    assert tables and [name for name in tables if not sql(db, f"SELECT 1 FROM {name}")] == []
    if merged:
        run("merge", db, "--db", db := release / "merged.db")
    for table, rows in json.loads(gzip.decompress((release / "rows.json.gz").read_bytes())).items():
        lines = output("export", table, "--db", db, "--format", "jsonl").splitlines()
        found = [{column: row[column] for column in rows[0]} for row in map(json.loads, lines)]
        # As text, since Python takes true for 1.
        assert rows and list(map(json.dumps, found)) == list(map(json.dumps, rows)), table
