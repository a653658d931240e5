import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsurvey.base.errors import InputError
from dnsurvey.inputs.blocklist import read_blocklist
from dnsurvey.inputs.targets import read_targets
from dnsurvey.protocol.address_set import AddressSet
from dnsurvey.protocol.addresses import to_number
from support.commands import DATA, needs_data, saved

spans = st.lists(
    st.tuples(st.sampled_from([0, 2**32 - 60]), st.integers(0, 40), st.integers(0, 19)).map(
        lambda t: (t[0] + t[1], t[0] + t[1] + t[2])
    ),
    max_size=8,
)


def members(ranges):
    return {number for first, last in ranges for number in range(first, last + 1)}


@given(spans, spans)
def test_set_algebra_equals_python_sets(left, right):
    result = AddressSet.from_bytes((AddressSet.of(left) - AddressSet.of(right)).to_bytes())
    expected = members(left) - members(right)
    assert members(zip(result.firsts.tolist(), result.lasts.tolist(), strict=True)) == expected
    assert len(result) == len(expected)
    assert {number for number in members(left + right) if number in result} == expected


def test_the_syntax_of_zmap_and_masscan(tmp_path, caplog):
    caplog.set_level("INFO")
    text = "# zmap\n10.0.0.9/30 # why\n; masscan\n// too\n10.0.1.1 - 10.0.1.3, 10.0.2.1 10.0.2.3\n"
    text += "2001:db8::/32\n10.0.3.0/31 ; SBL1\n"
    blocklist = read_blocklist([saved(tmp_path, text)], allow_reserved=True, ipv4_only=True)
    assert len(blocklist.ipv4) == 4 + 3 + 2 + 2
    assert all(address in blocklist for address in ("10.0.0.8", "10.0.1.3", "::ffff:10.0.2.1", "2001:db8::1"))
    assert "10.0.2.2" not in blocklist
    assert "list.txt:6: skipping this IPv6 entry" in caplog.text


@pytest.mark.parametrize(
    "line",
    [
        "host.example",
        "10.0.0.256",
        "10.0.0.0/33",
        "10.0.0.9-10.0.0.1",
        "010.0.0.1",
        "10.0.0",
        "10.0.0.1;10.0.0.2",
        "1::x",
        "AS64496",
        "10.1.0.0 24",
        "10.1.0.0,256",
        "10.1.0.1-20",
        "10.1.*.*",
        "10.1.0.0 and up",
        "10.1.0.0 255.0.255.0",
        "10.1.0.0/24, 10.2.0",
        "64:ff9b::10.1.0.1",
        "10.1.0.1,ticket #5,10.2.0.0/16",
    ],
)
def test_an_unreadable_line_is_named(tmp_path, line):
    with pytest.raises(InputError, match=r"list\.txt:2: "):
        read_blocklist([saved(tmp_path, f"10.0.0.0/8\n{line}\n")], allow_reserved=True)


def test_special_purpose_space_is_blocked_by_default():
    blocklist = read_blocklist([], allow_reserved=False)
    for address in (
        "127.0.0.1",
        "100.64.0.1",
        "192.168.1.1",
        "239.1.1.1",
        "255.255.255.255",
        "::1",
        "fd00::1",
        "ff02::1",
    ):
        assert address in blocklist
    assert "9.255.255.255" not in blocklist and "2600::" not in blocklist


def test_targets_come_from_words_and_files(tmp_path):
    listed = saved(tmp_path, "saddr\n127.0.0.1\n127.0.9.0/24\n")
    assert len(read_targets(["127.0.0.0/30,127.0.1.1-127.0.1.2", str(listed)], [])) == 4 + 2 + 256


@needs_data
def test_zmaps_own_blocklist():
    path = DATA / "blocklists/zmap.conf"
    networks = [ipaddress.ip_network(line.split()[0]) for line in path.read_text().splitlines() if line[:1].isdigit()]
    found = read_blocklist([path], allow_reserved=True).ipv4
    assert len(found) == sum(network.num_addresses for network in ipaddress.collapse_addresses(networks))
    assert to_number("198.19.255.255") in found
    assert len(found - read_blocklist([], allow_reserved=False).ipv4) == 0
