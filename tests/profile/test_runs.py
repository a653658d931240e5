"""Profiles of the lab's simulated hosts, through faults."""

import contextlib
from collections import Counter
from dataclasses import replace

import pytest

from dnsurvey import api
from dnsurvey.analysis.profile.verdicts import NO_CONTROL, TRAITS
from dnsurvey.lab.layout import PROBE_SERVER, PROBE_SERVER_IPV6
from dnsurvey.lab.machine.namespace import add_address
from dnsurvey.lab.machine.programs import wait_until
from dnsurvey.lab.survey.churn import next_week
from dnsurvey.lab.survey.population import OPEN, features_of, make_population
from dnsurvey.lab.survey.simulated_hosts import SimulatedHosts
from dnsurvey.protocol.addresses import Endpoint
from support.commands import exported, refusal, run, run_json, saved, sql
from support.forked import forked
from support.network import captured_queries, dropping
from support.profiles import profile, profile_arguments, profile_server
from support.real_survey import survey
from support.sink import busiest_second

pytestmark = pytest.mark.slow

HOSTS = [replace(host, habit=None, replies=1) if host.habit == "repeats" else host for host in make_population(200, 2)]
OPENED = {host.address: host for host in HOSTS if host.role in OPEN}


class Study(contextlib.ExitStack):
    def __init__(self, network, folder, db):
        super().__init__()
        add_address(PROBE_SERVER_IPV6)
        self.db, self.folder, self.hosts = db, folder, SimulatedHosts(network, HOSTS, 53, Endpoint(PROBE_SERVER))

    def serve(self):
        self.enter_context(profile_server(self.db))

    def scan(self, name, hosts=HOSTS):
        listed = saved(self.folder, "\n".join(host.address for host in hosts))
        return survey(self.db, listed, len(hosts), "--survey", name)

    def until_asked(self, questions):
        assert wait_until(lambda: sql(self.db, "SELECT count(*) FROM questions")[0][0] > questions, 60)

    def wrong_and_null(self):
        self.close()
        cells = [(row[t], t in OPENED[row["address"]].traits) for row in exported("resolvers", self.db) for t in TRAITS]
        return sum(found is (not true) for found, true in cells), sum(found is None for found, _ in cells)


@pytest.fixture
def study(network, tmp_path, db):
    with Study(network, tmp_path, db) as running:
        running.serve()
        running.scan("first")
        yield running


def to_resolvers(queries):
    return [(time, address) for time, address in queries if address != PROBE_SERVER]


def test_rates_opt_outs_and_the_limit_hold_through_kills(study, tmp_path, db):
    blocked = min(OPENED)
    opt_outs = saved(tmp_path, f"{blocked}\n", "opt-out.txt")
    arguments = profile_arguments(db, "--rate", 200, "--blocklist", opt_outs, "--resume", "--seed", 1)
    said = run(*arguments, "--dry-run")
    order = said.stdout.split()
    assert set(order) == set(OPENED) - {blocked} and "at most 1,592 questions" in said.stderr
    with captured_queries(tmp_path) as queries:
        for questions in (200, 700):
            with forked(arguments) as process:
                study.until_asked(questions)
                process.kill()
            opt_outs.write_text(f"{(late := order[-1])}\n")
        assert run_json(*arguments)["finished"]
    asked = Counter(address for _, address in to_resolvers(queries))
    assert set(asked) == set(OPENED) - {blocked, late} and max(asked.values()) <= 8
    assert 150 < busiest_second(time for time, _ in to_resolvers(queries)) <= 215
    wrong, null = study.wrong_and_null()
    assert wrong == 0 and 8 <= null <= 24
    assert [scan["is_profile"] for scan in run_json("status", "--db", db)["scans"]] == [False, True]
    assert [scan["probed"] for scan in run_json("lookup", late, "--db", db)["scans"]] == [True, False]
    assert len(run_json("lookup", order[0], "--db", db)["scans"][1]["times"]) >= asked[order[0]]


@pytest.mark.parametrize("fault", ["the server stops", pytest.param("the uplink fails", marks=pytest.mark.soak)])
def test_it_pauses_for_a_fault(study, tmp_path, db, fault):
    log = saved(tmp_path, "", "profile.log")
    with forked(profile_arguments(db, "--rate", 150), errors=log) as process:
        study.until_asked(300)
        with contextlib.ExitStack() as stack:
            if fault == "the server stops":
                study.close()
                stack.callback(study.serve)
            else:
                stack.enter_context(dropping("ip daddr 127.16.0.0/16 udp dport 53"))
            assert wait_until(lambda: "paused at" in log.read_text(), 60)
        process.join(120)
        assert process.exitcode == 0, log.read_text()
    wrong, null = study.wrong_and_null()
    assert wrong == 0 and null <= 16


def test_it_gives_up_on_a_path_that_never_worked_and_goes_on_later(study, db):
    study.close()
    assert "--resume" in run(*profile_arguments(db, "--max-outage", 0, "--rate", 20), status=1).stderr
    study.serve()
    assert "cannot change" in refusal(*profile_arguments(db, "--resume"), "--bogus-zone", "other.example")
    assert profile(db, "--resume", "--rate", 1000)["scan"] == 2
    wrong, null = study.wrong_and_null()
    assert wrong == 0 and null <= 16


def test_gone_resolvers_a_second_survey_and_what_the_report_says(study, tmp_path, db):
    study.hosts.become(later := next_week(HOSTS, 1))
    assert profile(db, "--cooldown", 1)["survey"] == "first"
    study.scan("second", later)
    assert profile(db, "--max-targets", "50%")["targets"] == sum(host.role in OPEN for host in later) // 2
    study.close()
    now = {host.address: host for host in later}
    gone = [row for row in rows_of(db, "first") if row["address"] not in now]
    assert len(gone) > 20 and all(row[f"{trait}_reason"] == NO_CONTROL for row in gone for trait in TRAITS)

    rows = [row for row in rows_of(db, "second") if row["tcp_fallback"] is not None]
    public = ["--operators", f"public={saved(tmp_path, '127.40.0.0/15')}"]
    found = run_json("pools", "--db", db, "--survey", "second", *public)["profile"]
    assert found["traits"]["minimises"]["true"] == sum("minimises" in now[row["address"]].traits for row in rows)
    assert found["by_operator"]["public"]["validates"]["share"] == 1
    rows = [row for row in rows_of(db, "first") if row["tcp_fallback"] is not None]
    found, ways = run_json("pools", "--db", db, "--survey", "first")["profile"], Counter(map(way_of, rows))
    assert {5, 6} <= {row["chain_length"] for row in rows if not features_of(row["egress"][0])["cookie"]}
    assert {way: share["true"] for way, share in found["guard"]["with_challenges"].items() if share["true"]} == ways
    assert run_json("compare", "first", "second", "--db", db)["profile"]["validates"]["new"]["true"] > 0
    run("report", "--db", db, "-o", report := tmp_path / "report.html")
    assert all(text in report.read_text() for text in ("How the guard would serve them", "Change in behaviour"))

    run("merge", db, "--db", merged := tmp_path / "merged.db")
    assert exported("resolvers", merged) == exported("resolvers", db)
    run("forget", "127.16.0.0/18", "--db", db, "--yes")
    assert sql(db, "SELECT min(target) >= 0x7F104000 FROM questions") == [(1,)]
    run("forget", "--scan", 2, "--scan", 4, "--db", db, "--yes")
    assert run_json("pools", "--db", db)["profile"] is None and not sql(db, "SELECT 1 FROM questions")


def rows_of(db, survey):
    return api.table("resolvers", db, survey=survey).to_dicts()


def way_of(row):
    if features_of(row["egress"][0])["cookie"]:
        return "cookie"
    return "challenge" if row["chain_length"] <= 5 else "tcp" if row["tcp_fallback"] else "failed"
