"""Each kind of text file, as people and spreadsheets save it; and what lies beyond the limits."""

import csv
import gzip
import io
import os
import subprocess

import pytest

from dnsurvey.base.errors import InputError
from dnsurvey.inputs.as_tables.reader import read_as_table
from dnsurvey.inputs.blocklist import read_blocklist
from dnsurvey.inputs.targets import read_targets
from dnsurvey.inputs.top_list import read_top_list
from dnsurvey.inputs.zeek import read_log
from dnsurvey.lab.machine.programs import DNSURVEY
from support.commands import run, saved
from support.survey import Survey


def owners(path):
    table = read_as_table(path)
    return [table.owners[table.owner_index(address)][:2] for address in ("192.0.2.1", "2001:db8::1")]


ZEEK = {"ts": "time", "query": "text", "answers": "texts"}
KINDS = {
    "targets": (lambda path: read_targets([], [path]).to_bytes(), ",", [["192.0.2.0/24"], ["198.51.100.7"]]),
    "blocklist": (lambda path: read_blocklist([path], True).ipv6, ",", [["2001:db8::/32"], ["2001:db9::a"]]),
    "top list": (lambda path: read_top_list(path).ranks, ",", [["1", "a.example"], ["2", "b.example"]]),
    "AS table": (
        owners,
        "\t",
        [["192.0.2.0", "192.0.2.255", "64500", "FR", "Réseau, SA"], ["2001:db8::", "2001:db8::ff", "64501", "DE", "B"]],
    ),
    "Zeek": (
        lambda path: read_log(path, ZEEK, ["ts"]).rows(),
        "\t",
        [["#fields", *ZEEK], ["1.5", "a.example", "b.example,192.0.2.1"], ["2.5", "-", "-"]],
    ),
}


def text(rows, delimiter, **options):
    csv.writer(out := io.StringIO(), delimiter=delimiter, lineterminator="\n", **options).writerows(rows)
    return out.getvalue()


FORMS = {
    "byte-order mark": lambda rows, d: text(rows, d).encode("utf-8-sig"),
    "UTF-16": lambda rows, d: text(rows, d).encode("utf-16"),
    "code page": lambda rows, d: ("# café\n" + text(rows, d)).encode("cp1252"),
    "CRLF": lambda rows, d: text(rows, d).replace("\n", "\r\n"),
    "semicolons": lambda rows, d: text(rows, ";"),
    "quotes": lambda rows, d: text(rows, d, quoting=csv.QUOTE_ALL),
    "blank lines": lambda rows, d: "\n" + text(rows, d).replace("\n", "\n \n"),
    "upper case": lambda rows, d: text(rows, d).upper(),
    "title": lambda rows, d: "Export of March\n" + text(rows, d),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", FORMS)
def test_it_reads_like_the_clean_file(tmp_path, kind, form):
    read, delimiter, rows = KINDS[kind]
    clean = read(saved(tmp_path, text(rows, delimiter), "clean"))
    assert clean and read(saved(tmp_path, FORMS[form](rows, delimiter))) == clean


@pytest.mark.slow
def test_descriptions_stay_text(tmp_path, db):
    survey = Survey(db)
    survey.resolve("127.9.0.1", ["127.1.0.1", "127.1.0.1"])
    survey.save()
    table = saved(tmp_path, "127.0.0.0\t127.255.255.255\t64500\tXX\t<script>a</script> \x1b[2J $\\bad{$ =1+1\n")
    run("report", "--db", db, "--asn", table, "-o", tmp_path / "report.html")
    assert "&lt;script&gt;" in (page := (tmp_path / "report.html").read_text()) and "<script" not in page
    assert "\\x1b[2J" in (printed := run("pools", "--db", db, "--asn", table).stdout) and "\x1b" not in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "content", "cause"),
    [
        ("dpar prefixes {}", lambda: gzip.compress(b"1" * 2**24) * 64, "longer than"),
        ("channels measure {} --dry-run", lambda: gzip.compress((b" " * 999 + b"\n") * 2**14) * 256, "expands over"),
        ("simulate delay --dns {} --conn {}", lambda: b'{"ts":' + b"[" * 500_000, "nested too deeply"),
        (
            "simulate chains {}",
            lambda: bytes.fromhex("d4c3b2a102000400" + "00" * 8 + "ffff000001000000" + "7f" * 16),
            "damaged at byte",
        ),
    ],
)
def test_input_beyond_a_limit_is_refused_under_a_memory_cap(tmp_path, command, content, cause):
    words = command.replace("{}", str(saved(tmp_path, content()))).split()
    environment = os.environ | {"POLARS_MAX_THREADS": "1"}
    done = subprocess.run(
        ["prlimit", f"--data={600 << 20}", "--cpu=20", *DNSURVEY, *words],
        capture_output=True,
        text=True,
        env=environment,
    )
    assert done.returncode == 2 and cause in done.stderr and "list.txt" in done.stderr, done.stderr


def test_a_thousands_separator_is_no_second_as(tmp_path):
    with pytest.raises(InputError, match="not one AS number"):
        read_as_table(saved(tmp_path, "192.0.2.0\t192.0.2.255\t64,500\tFR\tA\n"))


def test_a_damaged_first_row_is_no_heading(tmp_path):
    with pytest.raises(InputError, match=r"list.txt:1: "):
        read_top_list(saved(tmp_path, "n/a,a.example\n2,b.example\n"))


def test_visits_are_no_ranks_and_milliseconds_no_seconds(tmp_path):
    assert list(read_top_list(saved(tmp_path, "Website,Visits\nb.example,900\nc.example,5\n"), 1).ranks) == [
        "b.example"
    ]
    assert read_log(saved(tmp_path, '{"ts": 1600000000500}'), {"ts": "time"}, []).item() == 1600000000.5
