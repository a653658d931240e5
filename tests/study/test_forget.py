"""Erasing addresses and scans."""

import shutil
from pathlib import Path

import dns.message
import dns.rrset
import numpy as np
import pytest
from dns.edns import ECSOption
from hypothesis import given
from hypothesis import strategies as st

from dnsurvey.db.targets import Targets
from dnsurvey.lab.dpar.captures import write_capture
from dnsurvey.protocol.address_set import AddressSet
from dnsurvey.protocol.addresses import pack
from dnsurvey.protocol.permutation import Permutation
from support.commands import exported, refusal, run, run_json, saved, sql
from support.sink import scan_arguments
from support.survey import Survey

GONE, GONE_RDNS, GONE_IPV6 = ["127.77.91.0", "127.77.91.201", "127.77.91.255"], "127.77.91.53", "2001:db8:77::53"
PREFIXES = ["127.77.91.0/24", "2001:db8:77::/48"]
ALONE = ["127.1.0.1"] * 2


def filled(db):
    """Two surveys that hold the addresses in every way they can. Returns the labels that encode them."""
    labels = []
    for name, targets in (("range", "127.77.0.0/16"), ("list", ",".join([*GONE, "127.77.0.0/28", "127.77.200.1"]))):
        survey = Survey(db, targets=targets, survey=name)
        for address in [*GONE, "127.77.0.1", "127.77.200.1"]:
            survey.resolve(address, ALONE)
        survey.resolve("127.77.0.2", [GONE_RDNS] * 2)
        survey.resolve("127.77.0.3", [GONE_IPV6] * 2)
        survey.resolve("127.77.0.4", ALONE, reply_from=GONE_RDNS)
        for number, address in enumerate((GONE[1], "127.5.5.5"), 5):
            survey.reply(f"127.77.0.{number}", [dns.rrset.from_text("x.", 1, "IN", "A", address)])
        survey.ask("probe.example", "127.1.0.1", "SOA", use_edns=0, options=[ECSOption(GONE[0], 24)])
        for asked in ("_." + survey.name(GONE[1]).upper(), "201.91.77.127.in-addr.arpa", "other.example"):
            survey.ask(asked, "127.1.0.1")
        foreign = Survey(db).name(GONE[1])
        survey.scanner.receive(dns.message.make_query(foreign, "A").to_wire(), pack("127.3.0.1"), 53, False, survey.now)
        survey.save()
        labels += [survey.name(address)[:16] for address in GONE] + [foreign[:16]]
    return labels


def stored_bytes(db):
    return b"".join(path.read_bytes() for path in db.parent.glob(f"{db.name}*"))


def traces(db, labels):
    content = stored_bytes(db)
    forms = [text.encode() for text in (*GONE, GONE_RDNS, GONE_IPV6, "201.91.77.127", *labels)]
    packed = [pack(address) for address in (*GONE, GONE_RDNS)] + [pack(GONE_IPV6)[:6]]
    return [form for form in forms if form in content.lower()] + [form for form in packed if form in content]


@pytest.mark.slow
def test_no_byte_of_a_forgotten_address_stays_and_the_rest_is_unchanged(tmp_path, db):
    labels = filled(db)
    blocked = saved(tmp_path, f"{GONE[1]}\n127.77.0.9")
    run(*scan_arguments(db, f"{GONE[0]}/31", "127.77.0.8/31", GONE[1], "--blocklist", blocked, "--cooldown", 0))
    write_capture(capture := tmp_path / "1.pcap", [(a, "udp") for a in (GONE[1], GONE_IPV6, "10.0.0.1", "2001:db8::1")])
    run("dpar", "ingest", capture, "--db", db)
    tables = ("arrivals", "replies", "clients")
    before, counted = {table: exported(table, db) for table in tables}, run_json("pools", "--db", db, "--scan", 1)
    times = run_json("lookup", "127.77.200.1", "--db", db)
    assert len(traces(db, labels)) == 10 + len(labels)  # all forms but one address's text

    assert "arrivals" in run("forget", *PREFIXES, "--db", db, status=1, input="n\n").stdout
    assert run("forget", *PREFIXES, "--db", db, status=1, input="") and exported("replies", db) == before["replies"]
    run("forget", *PREFIXES, "--db", db, input="y\n")
    assert traces(db, labels) == []

    def is_unrelated(row):
        text = str(row).lower()
        return not any(
            form in text
            for form in (
                "127.77.91.",
                "db8:77",
                "91.77.127",
                "7f4d5b",
                *labels,
                *(label.encode().hex() for label in labels),
            )
        )

    blanked = {"arrivals": 2, "replies": 6, "clients": 0}
    for table in tables:
        after, unrelated = exported(table, db), list(filter(is_unrelated, before[table]))
        assert unrelated and [row for row in after if row in before[table]] == unrelated
        assert len(after) == len(unrelated) + blanked[table]
    found = run_json("pools", "--db", db, "--scan", 1)
    assert found["open_resolvers"] == counted["open_resolvers"] - 3 and found["kinds"]["transparent_forwarder"] == 1
    assert (found["targets"]["erased"], sum(found["targets"].values())) == (256, 65536) and found["estimate"] is None
    assert (
        "was removed" in run("pools", "--db", db).stdout
        and "was removed" in run("dpar", "landscape", "--db", db).stdout
    )
    assert run_json("lookup", "127.77.200.1", "--db", db)["scans"][:2] == times["scans"][:2]
    assert [scan["probed"] for scan in run_json("lookup", GONE[1], "--db", db)["scans"]] == [None] * 3
    sql(db, "UPDATE scans SET position = 0")
    assert run("scan", "--zone", "probe.example", "--db", db, "--resume", "--dry-run").stdout == "127.77.0.8\n"


@pytest.mark.slow
def test_a_forgotten_scan_leaves_the_others_and_no_merge_brings_it_back(tmp_path, db):
    filled(source := tmp_path / "source.db")
    run("merge", source, "--db", db)
    kept = run_json("pools", "--db", db, "--scan", 1)
    ((key,),) = sql(db, "SELECT key FROM scans WHERE id = 2")
    assert "no scan 3" in refusal("forget", "--scan", 3, "--db", db, "--yes")
    run("forget", "--scan", 2, "--db", db, "--yes")
    run("merge", source, "--db", db)
    found = run_json("pools", "--db", db)
    assert key not in stored_bytes(db) and found["erased"]["rows"]["scans"] == 1
    assert all(found[name] == kept[name] for name in ("open_resolvers", "kinds", "replies", "losses", "scans"))
    assert kept["arrival_accounts"]["other_scans"] and not found["arrival_accounts"]["other_scans"]


@pytest.mark.slow
def test_forgetting_in_a_released_database(tmp_path):
    db = Path(shutil.copy(Path(__file__).parents[1] / "promises/releases/1.0.0/survey.db", tmp_path))
    addresses = {row["address"] for table in ("resolvers", "servers") for row in exported(table, db)}
    run("forget", *addresses, "--db", db, "--yes")
    assert exported("resolvers", db) == exported("servers", db) == []
    assert not [a for a in addresses if a.encode() + b"\0" in db.read_bytes() or f'"{a}"'.encode() in db.read_bytes()]
    assert "was removed" in run("channels", "report", "--db", db).stdout


SPANS = st.lists(st.tuples(st.integers(1, 200), st.integers(0, 30)).map(lambda pair: (pair[0], sum(pair))), max_size=5)


@given(SPANS.filter(bool), SPANS, SPANS)
def test_erasing_targets_moves_no_other(spans, first, second):
    whole, erased = AddressSet.of(spans), AddressSet.of(first + second)
    left = Targets(whole).without(AddressSet.of(first)).with_holes(Targets(whole).without(AddressSet.of(second)).holes)
    before, after = Permutation(whole, 1, 2, 3), Permutation(left.allowed, 1, 2, 3, left.holes)
    order = before.addresses(0, 300)
    assert after.addresses(0, 300).tolist() == np.where(erased.holds(order), 0, order).tolist()
    assert after.positions(order).tolist() == np.where(erased.holds(order), -1, np.arange(len(order))).tolist()
    assert after.holes_before(5) == erased.holds(order[:5]).sum()
    assert all(left.may_have_held(int(address)) == (address in erased) for address in order)


@pytest.mark.parametrize(("erased", "left", "fate"), [([1], [2, 3], "stays"), ([1, 2], [], "goes with it")])
def test_a_profile_goes_with_the_last_scan_of_its_survey(db, erased, left, fate):
    for _ in range(3):
        Survey(db, survey="week").save()
    sql(db, "UPDATE scans SET kind = 'profile', source = survey WHERE id = 3")
    printed = run("forget", *(f"--scan={scan}" for scan in erased), "--db", db, "--yes").stdout
    assert f"Scan 3, a profile of week with the same addresses, {fate}" in printed
    assert [scan for (scan,) in sql(db, "SELECT id FROM scans ORDER BY id")] == left
