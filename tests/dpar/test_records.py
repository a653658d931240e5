import subprocess

import pytest
from scapy.layers.inet import IP

from dnsurvey.lab.dpar.captures import START, write_capture
from dnsurvey.protocol.addresses import pack
from dnsurvey.protocol.dpar import DparRecord, Policy, RecordError, prefixes_of, record_among, reverse_name
from support.captures import written
from support.commands import refusal, run, run_json, saved, sql
from support.reverse import REVERSE_SERVER, serving, zone_file

PAPERS = "v=dpar1 none 1094cf9546e8a240511d946bc9d0400998800f4b11084881a80848612645f140"


def test_the_papers_records():
    for text in (PAPERS, "v=dpar1 cookie", "v=dpar1 tcp"):
        assert DparRecord.from_text(text).to_text() == text
    record = DparRecord.from_text(PAPERS)
    base, subnet = prefixes_of(pack("10.4.6.1"))
    assert [index for index in range(8) if record.delegates(index)] == [6] == [subnet[-1]]
    assert (record.policy, reverse_name(base), reverse_name(subnet)) == (
        Policy.NONE,
        "4.10.in-addr.arpa.",
        "6.4.10.in-addr.arpa.",
    )
    assert reverse_name(prefixes_of(pack("2001:db8::1"))[0]) == "0.0.8.b.d.0.1.0.0.2.ip6.arpa."
    assert run_json("dpar", "check", f'"{PAPERS}"')["delegated"][:2] == [6, 8]


@pytest.mark.parametrize(
    "text", ["", "v=dpar2 udp", "v=dpar1", "v=dpar1  udp", "v=dpar1 tls", PAPERS[:-1], PAPERS + " x", PAPERS[:-1] + "g"]
)
def test_bad_records(text):
    with pytest.raises(RecordError):
        DparRecord.from_text(text)


def test_choosing_among_txt_records():
    assert record_among(["v=spf1 -all"], True) is None
    assert record_among(["v=spf1 -all", "v=dpar1 tcp"], False) == DparRecord(Policy.TCP)
    for texts in (["v=dpar1 tcp", "v=dpar1 udp"], [PAPERS]):
        with pytest.raises(RecordError):
            record_among(texts, False)
    assert "transport is one of" in refusal("dpar", "check", "v=dpar1 quic")


QUERIES = [("10.4.1.1", "cookie"), ("10.4.1.2", "cookie"), ("10.4.1.3", "cookie"), ("10.4.1.3", "udp")]
QUERIES += [("10.4.6.1", "cookie"), ("10.4.6.2", "tcp"), ("10.4.7.1", "tcp"), ("2001:db8:5::1", "cookie")]


@pytest.mark.parametrize(
    ("prefixes", "policies"),
    [
        (
            ["10.4.0.0/15"],
            {"10.4.1.9": "udp", "10.4.6.9": "cookie", "10.4.7.9": "tcp", "10.4.8.9": "none", "10.5.0.1": "none"},
        ),
        (["10.4.4.0/22"], {"10.4.4.1": "none", "10.4.6.9": "cookie", "10.4.8.9": "udp"}),
        (["2001:db8::/39"], {"2001:db8:5::9": "cookie", "2001:db8:6::9": "none", "2001:db8:1ff::": "none"}),
    ],
)
@pytest.mark.slow
def test_zones_load_in_real_servers_and_lock_nobody_out(tmp_path, prefixes, policies):
    path = zone_file(tmp_path, QUERIES, *prefixes)
    subprocess.run(["named-checkzone", "-i", "local", path.read_text().split()[0], path], check=True)
    with serving(path):
        found = {a: run_json("dpar", "check", "--address", a, "--resolver", REVERSE_SERVER)["policy"] for a in policies}
    assert found == policies


def test_the_zone_names_who_holds_a_subnet_back(tmp_path):
    assert (
        "; 10.4.1.0/24 is held back from a stricter policy by 10.4.1.3\n"
        in zone_file(tmp_path, QUERIES, "10.4.0.0/16").read_text()
    )
    assert "at least a /24" in refusal("dpar", "zone", "10.4.0.0/25", "--db", tmp_path / "traffic.db")


def test_a_failed_look_up_is_shown():
    assert "failed" in run("dpar", "check", "--address", "10.0.0.1", "--resolver", "127.0.0.1:9", status=1).stdout


def test_a_published_base_settles_a_tie_for_the_less_strict(tmp_path):
    queries = [(f"10.4.{subnet}.1", "cookie" if subnet < 128 else "udp") for subnet in range(256)]
    assert f'"v=dpar1 udp {"0" * 32}{"f" * 32}"' in zone_file(tmp_path, queries, "10.4.0.0/16").read_text()


def ingested(folder, queries, hours, name="traffic"):
    for half_hour in range(2 * hours + 1):
        write_capture(folder / name / f"{half_hour}.pcap", queries, START + 1800 * half_hour)
    run("dpar", "ingest", folder / name, "--db", db := folder / f"{name}.db")
    return db


def policies(db, *options):
    found = run_json("dpar", "zone", "10.4.0.0/16", "2001:db8::/48", "--db", db, *options)
    return {record["prefix"]: record["text"].split()[1] for record in found["records"]}


@pytest.mark.slow
def test_no_strict_policy_without_evidence(tmp_path):
    queries = [("10.4.1.1", "cookie")] * 3 + [("10.4.2.1", "tcp")]
    short, long = ingested(tmp_path, queries * 99, 1, "short"), ingested(tmp_path, queries, 12)
    nothing_strict = {"10.4.0.0/16": "udp", "2001:db8::/40": "udp"}
    assert policies(short) == policies(short, "--allow-none") == nothing_strict
    assert policies(long) == nothing_strict | {"10.4.1.0/24": "cookie"}
    expected = {"10.4.0.0/16": "none", "10.4.1.0/24": "cookie", "10.4.2.0/24": "udp", "2001:db8::/48": "none"}
    assert policies(long, "--allow-none") == nothing_strict | expected
    text = run("dpar", "zone", "10.4.0.0/16", "--db", long).stdout
    assert all(part in text for part in ("ran for 12", "10.4.1.0/24: 75 queries", "10.4.2.0/24 stays at udp: only 25"))
    written(tmp_path / "esp.pcap", [IP(src="10.4.1.2", dst="10.9.9.9", proto=50) / bytes(40)], 101)
    run("dpar", "ingest", tmp_path / "esp.pcap", "--db", long)
    assert policies(long) == nothing_strict != policies(long, "--max-unread", 0.01)
    sql(short, "UPDATE captures SET first_time = NULL, last_time = NULL")  # as the first release left them
    assert policies(short, "--min-hours", 0.5) == nothing_strict


def test_a_zone_file_is_tried_on_a_later_capture(tmp_path):
    path = zone_file(tmp_path, QUERIES, "10.4.0.0/16")
    assert run_json("dpar", "check", path, "--db", tmp_path / "traffic.db")["locked_out"] == []
    later = [*QUERIES, ("10.4.6.1", "udp"), ("10.4.7.2", "cookie"), ("10.4.9.1", "tcp"), ("10.5.0.1", "udp")]
    db = ingested(tmp_path, later, 0, "later")
    relative = saved(tmp_path, path.read_text().replace(".4.10.in-addr.arpa.", "").replace("4.10.in-addr.arpa.", "@"))
    for words in ([path], [relative, "--origin", "4.10.in-addr.arpa"]):
        found = run_json("dpar", "check", *words, "--db", db, status=1)["locked_out"]
        assert [(c["address"], c["policy"], c["dropped"]) for c in found] == [
            ("10.4.6.1", "cookie", 1),
            ("10.4.7.2", "tcp", 1),
            ("10.4.9.1", "none", 1),
        ]
    assert "--origin" in refusal("dpar", "check", relative, "--db", db)
    assert "list.txt:2" in refusal(
        "dpar", "check", saved(tmp_path, '\n4.10.in-addr.arpa. TXT "v=dpar1 tls"'), "--db", db
    )
