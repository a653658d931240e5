import subprocess

import pytest

from dnsurvey.protocol.addresses import pack
from dnsurvey.protocol.dpar import Policy, Record, RecordError, prefixes_of, record_among, reverse_name
from support.commands import refusal, run, run_json
from support.reverse import REVERSE_SERVER, serving, zone_file

PAPERS = "v=dpar1 none 1094cf9546e8a240511d946bc9d0400998800f4b11084881a80848612645f140"


def test_the_papers_records():
    for text in (PAPERS, "v=dpar1 cookie", "v=dpar1 tcp"):
        assert Record.from_text(text).to_text() == text
    record = Record.from_text(PAPERS)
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
        Record.from_text(text)


def test_choosing_among_txt_records():
    assert record_among(["v=spf1 -all"], True) is None
    assert record_among(["v=spf1 -all", "v=dpar1 tcp"], False) == Record(Policy.TCP)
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
