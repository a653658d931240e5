"""Whatever name Unbound resolves is measured, and CGuard resolves it. No one domain stops a round."""

from concurrent.futures import ThreadPoolExecutor

import dns.exception
import pytest

from dnsurvey.lab.channels.domains import NOT_LIVE, ROTATING, list_text, make_list
from dnsurvey.scanner.channels import domain
from dnsurvey.scanner.channels.measure import MeasureOptions, measure
from support.commands import exported, forked_server, run, saved
from support.guard import metrics
from support.hierarchy import ask, outcome, unbound, whole_hierarchy

pytestmark = pytest.mark.slow

UNBOUND, CGUARD = "127.0.2.1", "127.0.2.9"
BEYOND_UNBOUND = {"on-garbles-edns.example", "on-recursive.example", "half-dead.lab"}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with whole_hierarchy(tmp_path_factory.mktemp("hierarchy")) as name_servers:
        yield name_servers


def addresses(resolver, name):
    try:
        return outcome(ask(resolver, name, timeout=10))[1]
    except dns.exception.Timeout:
        return set()


def test_what_unbound_resolves_is_measured_and_cguard_resolves_it(lab, tmp_path, db):
    listed = [entry for entry in make_list(lab.domains) if entry.name != "on-silent.example"]
    names, roots = [entry.name for entry in listed], ["--root-hints", lab.root_hints, "--allow-reserved"]
    with (
        unbound(lab, UNBOUND, validating=False),
        forked_server(["cguard", "--listen", CGUARD, *roots], tmp_path / "cguard.log"),
        ThreadPoolExecutor(20) as pool,
    ):
        theirs, ours = (dict(zip(names, pool.map(addresses, [r] * 999, names), strict=True)) for r in (UNBOUND, CGUARD))
        # By now it has learned the zone's own list of servers, which are all dead.
        for name in ("mail.child-lists-dead.example", "deep.empty.child-lists-dead.example"):
            before = metrics(tmp_path / "cguard.log")["upstream"].get("silent", 0)
            assert addresses(CGUARD, name)
            assert 1 <= metrics(tmp_path / "cguard.log")["upstream"]["silent"] - before <= 2
    # On a busy machine Unbound now and then gives up on a name, so a fresh one is asked again.
    again = [name for name in names if ours[name] and not theirs[name] and name not in BEYOND_UNBOUND]
    with unbound(lab, UNBOUND, validating=False):
        theirs.update({name: addresses(UNBOUND, name) for name in again})
    resolved = {name for name in names if theirs[name]}
    rotating = {entry.name for entry in listed if entry.domain and set(entry.domain.servers) & set(ROTATING)}
    assert [name for name in resolved if not ours[name] or (ours[name] != theirs[name] and name not in rotating)] == []
    served = {
        e.name
        for e in listed
        if e.domain and e.has_a and {*e.domain.servers, *(e.domain.parent_lists or ())} - set(NOT_LIVE)
    }
    assert served - BEYOND_UNBOUND <= resolved <= served
    assert {name for name in names if ours[name]} == served
    run("channels", "measure", saved(tmp_path, list_text(listed)), *roots, "--rate", 0, "--timeout", 0.5, "--db", db)
    assert served <= {row["domain"] for row in exported("domains", db) if row["udq"] is not None}


def options(lab, tmp_path):
    names = saved(tmp_path, "on-nsd.example\non-knotd.example\n")
    return MeasureOptions(names, root_hints=lab.root_hints, rate=0, allow_reserved=True)


def test_an_unexpected_error_is_one_domains_reason(lab, tmp_path, db, monkeypatch):
    locate = domain.locate
    monkeypatch.setattr(domain, "locate", lambda finder, name: 1 / 0 if name[0] == b"on-nsd" else locate(finder, name))
    assert measure(options(lab, tmp_path), db).counters["errors"] == 1
    assert [row["reason"] for row in exported("domains", db)] == ["unexpected error (ZeroDivisionError)", None]
    assert "met an unexpected error at 1 domain" in run("channels", "report", "--db", db).stdout
