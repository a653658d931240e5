"""`inspect` and --column, through the commands."""

import os

import pytest
import typer.main

from dnsurvey.cli.main import app
from dnsurvey.inputs import columns
from dnsurvey.inputs.inspection import inspect_file
from support.commands import refusal, run, run_json, saved
from support.survey import Survey

SCAN = ("scan", "--zone", "probe.example", "--allow-reserved", "--dry-run")


@pytest.fixture(autouse=True)
def no_choice():
    yield
    columns.forget()


def test_it_shows_what_was_read_and_what_was_left_out(tmp_path):
    path = saved(tmp_path, "von,bis,melder\n127.0.0.8,127.0.0.11,127.9.0.1\n")
    assert "--column von..bis" in refusal("inspect", path, "--as", "opt-outs")
    found = run_json("inspect", path, "--as", "opt-outs", "--column", "Von..Bis")
    assert (found["form"], found["entries"], found["ipv4_addresses"]) == ("table", 1, 4)
    assert [(left["column"], left["lines"], left["values"]) for left in found["unused"]] == [
        ("melder", [2], ["127.9.0.1"])
    ]
    assert "it has 'von', 'bis', 'melder'" in refusal("inspect", path, "--as", "targets", "--column", "ip")


@pytest.mark.parametrize(
    ("kind", "text", "chosen", "entries"),
    [
        ("targets", "127.0.0.1,127.0.0.2,53", ["2"], ["127.0.0.2"]),
        ("targets", "ip,reply\n127.0.0.1,127.0.0.2", ["reply"], ["127.0.0.2"]),
        ("targets", "ip,status\n127.0.0.1,active\n127.0.0.2,closed", ["ip"], ["127.0.0.1"]),
        ("targets", "#fields\tts\tid.resp_h\n1.5\t127.0.0.2", ["id.resp_h"], ["127.0.0.2"]),
        ("opt-outs", "a,b\n127.0.0.1,127.0.0.9", ["a", "b"], ["127.0.0.1", "127.0.0.9"]),
        ("opt-outs", "a,b,length\n127.0.0.0,127.0.1.9,25", ["a"], ["127.0.0.0/25"]),
        ("opt-outs", "a,b\n127.0.0.0,25", ["a..b"], ["127.0.0.0/25"]),
        ("operators", '{"web": ["127.0.0.0/9"], "git": ["127.128.0.0/9"]}', ["git"], ["127.128.0.0/9"]),
        ("operators", '{"a": [{"p": "127.0.0.0/9"}], "b": [{"p": "127.128.0.0/9"}]}', ["b"], ["127.128.0.0/9"]),
        ("top-list", "n,a,b\n1,a.example,b.example", ["b"], ["1 b.example"]),
        ("top-list", "domain,rank,hits\na.example,1,5\nb.example,2,9", ["hits"], ["1 b.example", "2 a.example"]),
        ("as-table", "netz,peer,quelle\n127.0.0.0/8,64500,64496", ["netz", "quelle"], ["127.0.0.0/8 AS64496"]),
        ("as-table", "network,asn,mine\n127.0.0.0/8,64500,64496", ["mine"], ["127.0.0.0/8 AS64496"]),
    ],
)
def test_a_chosen_column_is_used(tmp_path, kind, text, chosen, entries):
    columns.choose(path := saved(tmp_path, text), chosen)
    assert inspect_file(path, kind).first_entries == entries


def test_each_name_finds_its_file(tmp_path):
    targets = saved(tmp_path, "a,b\n" + "".join(f"127.9.0.1,127.0.0.{n}\n" for n in range(1, 5)), "targets")
    doubtful = saved(tmp_path, "c,d\n127.0.0.1,127.0.0.4", "doubtful")
    clear = saved(tmp_path, "b,network\n127.0.0.99,127.0.0.2/32", "clear")  # which --column b must not narrow
    scan = (*SCAN, targets, "--blocklist", doubtful, "--blocklist", clear, "--column", "b")
    assert sorted(run(*scan, "--column", "c").stdout.split()) == ["127.0.0.3", "127.0.0.4"]
    assert run(*scan, "--column", f"{doubtful}=1", "--column", f"{doubtful}=2").stdout.split() == ["127.0.0.3"]
    assert "has such a column" in refusal(*scan, "--column", "e")
    assert "FILE=1" in refusal(*scan, "--column", "1")


def test_every_command_that_takes_such_a_file_has_the_option():
    def check(command):
        options = {name for parameter in command.params for name in parameter.opts}
        if options & {"--blocklist", "--asn", "--operators", "--targets-file", "tables", "--as"}:
            assert "--column" in options, command.name
        return ("--column" in options) + sum(map(check, getattr(command, "commands", {}).values()))

    assert check(typer.main.get_command(app)) >= 11


@pytest.mark.slow
def test_no_text_crashes_the_output_in_an_ascii_locale(tmp_path, db):
    table = saved(tmp_path, '{"network": "127.0.0.0/8", "asn": 64496, "name": "R\\u00e9seau \\ud800"}', "é")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "AS64496 R\\xe9seau" in run("inspect", table, "--as", "as-table", env=ascii_only).stdout
    survey = Survey(db)
    survey.resolve("127.9.0.1", ["127.1.0.1"] * 2)
    survey.save()
    options = ("--db", db, "--asn", table, "--operators", f"é={saved(tmp_path, '127.0.0.0/8')}")
    assert "R\\xe9seau" in run("pools", *options, "--full", env=ascii_only).stdout
    assert "\\xe9" in run("pools", *options, "--survey", "é", env=ascii_only, status=2).stderr
