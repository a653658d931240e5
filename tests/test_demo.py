"""The demo, and what is built on its database."""

import base64
import json
import re
import shlex
import subprocess

import nbclient
import nbformat
import pytest

import browser
from dnsurvey import api
from dnsurvey.analysis.report.exports import TABLES
from dnsurvey.lab.machine.programs import DNSURVEY
from support.commands import ROOT, run, run_json, saved
from support.manual import FIRST_STUDY, PAGES, lines_missing, sessions

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    done = subprocess.run([*DNSURVEY, "demo"], cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 0, done.stdout
    return folder / "demo", done.stdout


def test_the_demo_finds_the_ground_truth_and_says_so_on_one_screen(demo):
    out, printed = demo
    lines, checks = printed.splitlines(), (out / "checks.txt").read_text()
    assert "Everything equals the ground truth" in printed and not re.search(r" no$", printed + checks, re.M)
    assert len(lines) <= 40 and max(map(len, lines)) <= 100
    assert all(name in checks for name in ("Unbound pool", "BIND", "Knot Resolver", "PowerDNS", "dnsmasq", "validates"))
    assert all("5,000 open resolvers" in text for text in (printed, (out / "report.html").read_text()))


def test_pools_fits_one_screen_with_every_caution(demo):
    arguments = ["pools", "--survey", "week-1", "--db", demo[0] / "dnsurvey.db", "--asn", demo[0] / "lab/lab-asn.tsv"]
    printed, cautions = run(*arguments).stdout, run_json(*arguments)["cautions"]
    assert len(printed.splitlines()) <= 50 < len(run(*arguments, "--full").stdout.splitlines())
    assert cautions and all(caution["text"].partition("\n")[0] in printed for caution in cautions)


def test_every_option_of_export_changes_every_table_or_is_refused(demo, tmp_path):
    db, everything = demo[0] / "dnsurvey.db", saved(tmp_path, "0.0.0.0/1\n128.0.0.0/1\n")
    options = {
        "asn": demo[0] / "lab/lab-asn.tsv",
        "operators": {"all": everything},
        "pseudonymise": saved(tmp_path, bytes(32), "share.key"),
        "survey": "sample",
        "scans": [1],
        "round": 1,
    }
    refused = set()
    for table in TABLES:
        plain = api.table(table, db)
        for option, value in options.items():
            try:
                changed = api.table(table, db, **{option: value})
            except api.DnsurveyError:
                refused.add((table, option))
            else:
                assert not changed.equals(plain), (table, option)
                assert option == "pseudonymise" or changed.columns[: plain.width] == plain.columns or option == "round"
    assert {option for _, option in refused} == {"survey", "scans", "round"}


def test_the_lab_resembles_the_papers_population(demo):
    found = api.pools(demo[0] / "dnsurvey.db", demo[0] / "lab/lab-asn.tsv", survey="week-1").data
    paper = {"basic": 0.762, "explicit": 0.997, "/24": 0.927, "/16": 0.99}
    assert {rule: found["chain_cdf"][rule][0] for rule in paper} == pytest.approx(paper, abs=0.015)
    assert len(found["owners"]["by_as"]) >= 30 and len(found["owners"]["by_country"]) >= 10


def test_the_manual_shows_todays_output(demo, monkeypatch):
    shown = sessions([page for page in PAGES if page != FIRST_STUDY])
    assert len(shown) >= 5
    monkeypatch.chdir(demo[0].parent)
    run(*shlex.split("channels explain half-tcp.example --db demo/dnsurvey.db"))
    for command, lines in shown:
        printed = demo[1] if command == "dnsurvey demo" else run(*shlex.split(command)[1:]).stdout
        assert not lines_missing(lines, printed), printed


@pytest.mark.skipif(not browser.CHROMIUM, reason="Chromium is not installed")
def test_the_report_fits_a_desk_a_phone_and_a_page(demo):
    assert not browser.faults(demo[0] / "report.html")


def test_tables_and_figures_can_be_saved(demo, tmp_path):
    options = ["--survey", "week-1", "-o", tmp_path / "report.html", "--parts", tmp_path / "parts"]
    run("report", "--db", demo[0] / "dnsurvey.db", *options)
    linked = dict(
        re.findall(r'download="([^"]+)" href="data:[^"]*base64,([^"]*)"', (tmp_path / "report.html").read_text())
    )
    saved = {path.name: path.read_bytes() for path in (tmp_path / "parts").iterdir()}
    assert set(saved) == set(linked) | {name.replace(".svg", ".pdf") for name in linked}
    assert len(linked) == (tmp_path / "report.html").read_text().count("download=")
    assert all(base64.b64decode(data) == saved[name] for name, data in linked.items() if name.endswith(".csv"))
    assert b"Open resolvers,5000," in saved["1-totals.csv"]
    assert all(data.startswith(b"%PDF") for name, data in saved.items() if name.endswith(".pdf"))


def test_the_report_is_self_contained_and_names_no_host(demo):
    page = (demo[0] / "report.html").read_text()
    assert "Lab results" in page and "76.2%" in page
    assert all(name in page for name in ("Rami Al-Dalky", "Sze Yiu Chau", "Casey Deccio"))
    assert all(f'id="{anchor}"' in page for anchor in re.findall(r'href="#([^"]+)', page))
    assert page.count('class="question') == page.count('<section id="part') == page.count('class="brief"') == 6
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert not re.search(r"\b127\.\d+\.\d+\.\d+", page)


@pytest.mark.parametrize("name", ["survey", "trend", "profile", "channels", "landscape", "defences"])
def test_notebooks(demo, name, monkeypatch, tmp_path):
    monkeypatch.setenv("DNSURVEY_DB", str(demo[0] / "dnsurvey.db"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    book = nbformat.read(ROOT / f"notebooks/{name}.ipynb", 4)
    imports = re.findall(r".*dnsurvey.* import .*|import dnsurvey.*", "\n".join(cell.source for cell in book.cells))
    nbclient.NotebookClient(book, timeout=500).execute()
    shown = {kind for cell in book.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())}
    assert imports == ["from dnsurvey import api"] and shown >= {"image/png", "text/html"}


def test_the_api_gives_what_the_commands_print(demo):
    db, asn = demo[0] / "dnsurvey.db", demo[0] / "lab/lab-asn.tsv"
    for result, command in (
        (api.pools(db, asn), ["pools", "--db", db, "--asn", asn]),
        (api.channels(db), ["channels", "report", "--db", db]),
        (api.landscape(str(db)), ["dpar", "landscape", "--db", db]),
        (api.prefixes(asn), ["dpar", "prefixes", asn]),
        (api.simulate_latency(db), ["simulate", "latency", "--db", db]),
    ):
        assert json.loads(json.dumps(result.data)) == run_json(*command)
        assert result.figures() and all(frame.height for frame in result.frames.values())
        assert "<table>" in result._repr_html_() and "<img" in result._repr_html_()
