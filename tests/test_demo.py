"""The demo, and what is built on its database."""

import re

import pytest

from support.commands import run, run_json


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    return out, run("demo", "--out", out).stdout


def test_the_demo_finds_the_ground_truth(demo):
    out, printed = demo
    assert "Everything equals the ground truth" in printed and not re.search(r" no$", printed, re.M)
    assert all(name in printed for name in ("Unbound pool", "BIND", "Knot Resolver", "PowerDNS", "dnsmasq"))
    assert run_json("pools", "--db", out / "dnsurvey.db")["open_resolvers"] == 5006


def test_the_report_is_self_contained_and_names_no_host(demo):
    page = (demo[0] / "report.html").read_text()
    assert "Lab results" in page and "76.2%" in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert not re.search(r"\b127\.\d+\.\d+\.\d+", page)
