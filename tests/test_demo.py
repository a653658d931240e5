"""The demo, and what is built on its database."""

import json
import re

import nbclient
import nbformat
import pytest

from dnsurvey import api
from support.commands import ROOT, run, run_json


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    return out, run("demo", "--out", out, cwd=out).stdout


def test_the_demo_finds_the_ground_truth(demo):
    out, printed = demo
    assert "Everything equals the ground truth" in printed and not re.search(r" no$", printed, re.M)
    assert all(name in printed for name in ("Unbound pool", "BIND", "Knot Resolver", "PowerDNS", "dnsmasq"))
    assert run_json("pools", "--db", out / "dnsurvey.db")["open_resolvers"] == 5008


def test_the_report_is_self_contained_and_names_no_host(demo):
    page = (demo[0] / "report.html").read_text()
    assert "Lab results" in page and "76.2%" in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert not re.search(r"\b127\.\d+\.\d+\.\d+", page)


@pytest.mark.parametrize("name", ["survey", "channels", "landscape", "defences"])
def test_notebooks(demo, name, monkeypatch, tmp_path):
    monkeypatch.setenv("DNSURVEY_DB", str(demo[0] / "dnsurvey.db"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    book = nbformat.read(ROOT / f"notebooks/{name}.ipynb", 4)
    imports = re.findall(r".*dnsurvey.* import .*|import dnsurvey.*", "\n".join(cell.source for cell in book.cells))
    nbclient.NotebookClient(book, timeout=120).execute()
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
