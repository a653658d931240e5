"""The stored tables are used while they are right, and never after."""

import sys
from types import SimpleNamespace

import pytest

from dnsurvey.analysis.survey import derived_tables
from dnsurvey.db.code import code_digest
from support.commands import sql
from support.survey import Survey, analysed

A, B = "127.1.0.1", "127.1.0.2"


@pytest.fixture
def derivations(monkeypatch):
    """The scans that had to be derived."""
    seen, derive = [], derived_tables.derive
    monkeypatch.setattr(derived_tables, "derive", lambda at, basis: seen.append(basis.scan.id) or derive(at, basis))
    return seen


def surveyed(db, target="127.9.0.1"):
    survey = Survey(db)
    survey.resolve(target, [A, B, A])
    survey.save()
    return survey


def test_a_scan_is_derived_once_however_many_others_follow(db, derivations):
    surveyed(db)
    assert analysed(db) == analysed(db)
    surveyed(db, "127.9.0.2")
    assert analysed(db).open_resolvers == 2 and derivations == [1, 2]
    query = "SELECT address, kind, egress FROM resolvers r JOIN chains c ON (c.scan_id, c.id) = (r.scan_id, r.chain_id)"
    assert sql(db, query) == [(0x7F090001, 2, f"{A} {B}"), (0x7F090002, 2, f"{A} {B}")]


def test_other_scans_arrivals_are_no_losses(db):
    surveyed(db)
    surveyed(db, "127.9.0.2")
    second = analysed(db, scans=[2])
    assert not any(second.losses.values()) and second.arrival_accounts["other_scans"] == 3


def test_scans_whose_names_share_a_number_are_told_apart(db):
    first = surveyed(db)
    second = Survey(db)
    keys = (number.to_bytes(16) for number in range(2**21))
    second.use_key(next(key for key in keys if type(first.key)(key).number == first.key.number))
    second.resolve("127.9.0.2", [B, B])
    second.follow(f"{second.name('127.9.0.2')[:12]}aaaa.probe.example", [A])
    second.save()
    both, one = analysed(db), analysed(db, scans=[2])
    assert (both.open_resolvers, both.losses["foreign_steps"], both.arrival_accounts["other_scans"]) == (2, 1, 0)
    assert (one.rdns_addresses, one.losses["foreign_steps"], one.arrival_accounts["other_scans"]) == (1, 1, 3)


@pytest.mark.parametrize(
    ("change", "figures"),
    [
        ("DELETE FROM arrivals WHERE step = 1", (1, 0)),
        (f"UPDATE arrivals SET source = '{A}'", (1, 1)),
        ("UPDATE replies SET outcome = 5", (0, 0)),
        ("UPDATE derivations SET accounts = NULL", (1, 2)),
    ],
)
@pytest.mark.slow
def test_an_edit_or_a_half_stored_scan_is_noticed(db, derivations, change, figures):
    surveyed(db)
    analysed(db)
    sql(db, change)
    result = analysed(db)
    assert (result.open_resolvers, result.rdns_addresses) == figures and derivations == [1, 1]


def test_new_rows_and_new_rules_are_noticed(db, derivations, monkeypatch):
    survey = surveyed(db)
    analysed(db)
    survey.follow(survey.name("127.9.0.1"), ["127.1.0.3"] * 2)
    survey.save_server_log()
    assert analysed(db).several_chains == 1
    monkeypatch.setattr(derived_tables, "rules_digest", lambda: "other")
    analysed(db)
    assert derivations == [1, 1, 1]


@pytest.mark.parametrize("module", ["chains.py", "replies.so"])
def test_any_change_to_a_module_changes_the_rules(tmp_path, monkeypatch, module):
    monkeypatch.setitem(sys.modules, "dnsurvey.made_up", SimpleNamespace(__path__=[tmp_path]))
    digests = set()
    for text in ("LIMIT = 5", "LIMIT = 6", "LIMIT = 5"):
        (tmp_path / module).write_text(text)
        digests.add(code_digest.__wrapped__("made_up"))
    assert len(digests) == 2
