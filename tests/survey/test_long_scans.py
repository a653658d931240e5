"""Opt-outs that hold, and what a scan shows of itself while it runs."""

import os
import pty
import signal
import subprocess
from pathlib import Path

import pytest

from dnsurvey.lab.machine.programs import wait_until
from support.commands import refusal, run, run_json, saved, sql, started
from support.forked import forked
from support.guard import metrics
from support.outages import Range
from support.sink import Sink, scan_arguments

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("mishap", ["put back", "renamed", "merged"])
def test_an_opt_out_holds_though_its_file_is(mishap, tmp_path, db):
    opt_out, log = saved(tmp_path, before := "127.16.0.0/24\n"), saved(tmp_path, "", "log")
    arguments = scan_arguments(db, "127.16.0.0/20", "--subnet-rate", 0, "--cooldown", 0, "--blocklist", opt_out)
    with Sink() as sink:
        with forked([*arguments, "--rate", 100], errors=log):
            assert wait_until(lambda: sink.targets, 30)
            opt_out.write_text(f"{before}127.16.8.0/21\n")  # and no signal
            assert wait_until(lambda: "2,304 addresses are blocked" in log.read_text(), 30)
            asked = len(sink.targets)
        opt_out.write_text(before)
        if mishap == "renamed":
            opt_out.rename(tmp_path / "elsewhere")
        if mishap == "merged":
            run("merge", db, "--db", db := tmp_path / "merged.db")
        run("scan", "--zone", "probe.example", "--db", db, "--resume", "--rate", 5000, "--cooldown", 0)
    assert {int(target.split(".")[2]) for target in sink.targets[asked:]} == set(range(1, 8))
    assert len({target for target in sink.targets if int(target.split(".")[2]) < 8}) == 7 * 256


@pytest.mark.parametrize("every", [0, 64])
def test_a_healthy_16_costs_next_to_nothing_extra(every, tmp_path):
    with Range(tmp_path, bits=16, every=every) as lab, lab.scanning("--rate", 15000, "--cooldown", 1):
        summary = lab.summary()
    assert 65536 <= len(lab.sink.targets) < 65536 * 1.01
    assert not summary["pauses"] and summary["replies"]["answer"] == len(lab.resolvers)


def listening_ports(process):
    sockets = {os.readlink(link) for link in Path(f"/proc/{process.pid}/fd").iterdir()}
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    return {int(row[1][-4:], 16) for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets}


def test_metrics_are_offered_only_when_asked_for(tmp_path):
    with Range(tmp_path, bits=26) as lab:
        with lab.scanning("--cooldown", 600) as scan:
            lab.after(64)
            assert (listening_ports(scan), listening_ports(lab.server)) == (set(), {5353})
        lab.server.terminate()
        lab.server.join()
        lab.start_server("--metrics", "127.0.0.1")
        with lab.scanning("--cooldown", 600, "--metrics", "127.0.0.1") as scan:
            assert wait_until(lambda: "counters at" in lab.log(), 30)
            assert wait_until(lambda: metrics(lab.folder / "scan.log")["targets"]["known_good"] == 64, 30)
            of_scan, of_server = metrics(lab.folder / "scan.log"), metrics(lab.folder / "serve.log")
            assert (listening_ports(scan), listening_ports(lab.server)) == ({9156}, {5353, 9155})
            assert "still running" in refusal("scan", "--zone", "probe.example", "--db", lab.db, "--resume")
    assert (of_scan["events"]["sent"], of_scan["events"]["answers"], of_scan["state"]["running"]) == (64, 8, 1)
    assert of_server["queries"]["accepted"] >= 8 + of_scan["events"]["checks_answered"] > 8


@pytest.mark.parametrize("opener", [os.pipe, pty.openpty])
def test_a_closed_pipe_or_terminal_changes_nothing(opener, db):
    ours, theirs = opener()
    arguments = scan_arguments(db, "127.16.0.0/22", "--subnet-rate", 0, "--cooldown", 0)
    with Sink() as sink, started(*arguments, stdout=theirs, stderr=theirs, stdin=subprocess.DEVNULL) as scan:
        os.close(theirs)
        assert wait_until(lambda: sink.targets, 30)
        os.close(ours)
        scan.send_signal(signal.SIGHUP)
        assert scan.wait(30) == 0
    assert len(sink.targets) == 1024


def test_the_forecast_comes_first_and_progress_is_plain(db):
    lines = run(*scan_arguments(db, "127.16.0.0/27", "--cooldown", 0)).stderr.split("\n")
    assert lines[0].startswith("scan 1: 32 targets at 100 probes a second") and " at 0.0808 Mbit/s;" in lines[0]
    assert lines[1:] == ["32 of 32 targets (100.0%), hits 0.00%, drops 0, failed 0", ""]


def test_status_reads_no_log(tmp_path):
    with Range(tmp_path, bits=26) as lab, lab.scanning("--cooldown", 0):
        lab.summary()
    before = run_json("status", "--db", lab.db)
    for table in ("replies", "arrivals"):
        sql(lab.db, f"DROP TABLE {table}")
    assert run_json("status", "--db", lab.db) == before and before["scans"][0]["hit_rate"] == 8 / 64
