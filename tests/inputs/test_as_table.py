import bz2
import gzip
import ipaddress
import random
import re
import subprocess

import numpy as np
import pyasn
import pytest

from dnsurvey.base.errors import InputError
from dnsurvey.inputs.as_tables.reader import read_as_table
from dnsurvey.inputs.as_tables.table import Owner
from dnsurvey.lab.dpar.captures import write_capture
from support.as_tables import maxmind_db, mrt_dump
from support.commands import DATA, needs_data, run, run_json, saved


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("ip2asn-v6.tsv.gz", marks=pytest.mark.soak),
        "ip2asn-v4.part.tsv",
        "ip2asn-combined.part.tsv.gz",
        "ip2asn-v4-u32.part.tsv",
    ],
)
def test_look_ups_agree_with_every_iptoasn_row(name):
    path = DATA / "as-tables" / name
    table = read_as_table(path)
    text = gzip.decompress(path.read_bytes()) if name.endswith(".gz") else path.read_bytes()
    rows = [line.split("\t") for line in text.decode().splitlines()]
    assert table.flattened and len(table.routes) == sum(row[2] != "0" for row in rows)
    spans = sorted(
        (number(first), number(last), int(asn), country.replace("Unknown", "None"))
        for first, last, asn, country, _ in rows
    )
    kind = {span: type(ipaddress.ip_address(span[0])) for span in spans if span[0] > 1}
    waiting, covering = list(reversed(spans)), []
    for point, address in sorted((end, kind[span](end)) for span in kind for end in span[:2]):
        while waiting and waiting[-1][0] <= point:
            covering.append(waiting.pop())
        covering = [span for span in covering if span[1] >= point]
        owner = table.owners[table.owner_index(str(address))]
        # Rows of the IPv6 table nest. A few only overlap, and then either may win.
        found = (owner.asn, owner.country or "None")
        innermost = (span for span in covering if span[2:] == found and not any(encloses(span, s) for s in covering))
        assert any(innermost) if covering else found == (0, "None"), address


def encloses(outer, inner):
    return outer[:2] != inner[:2] and outer[0] <= inner[0] and inner[1] <= outer[1]


def number(text):
    return int(text) if text.isdigit() else int(ipaddress.ip_address(text))


def test_the_narrowest_of_nested_ranges_wins(tmp_path):
    table = read_as_table(saved(tmp_path, "10.0.0.0\t10.0.0.255\t2\tXA\tB\n10.0.0.0\t10.0.1.127\t1\tXA\tA\n"))
    assert [table.owners[table.owner_index(address)].asn for address in ("10.0.0.9", "10.0.1.9")] == [2, 1]


@needs_data
@pytest.mark.slow
@pytest.mark.soak
def test_ipasn_look_ups_agree_with_pyasns_own_reader():
    path = DATA / "as-tables/ipasn-2021-09-20.dat.gz"
    table, reference = read_as_table(path), pyasn.pyasn(str(path))
    numbers = random.Random(1).sample(range(2**32), 20000)
    found = [table.owners[index].asn for index in table.owner_indices(np.array(numbers, np.uint32))]
    assert not table.flattened
    assert found == [reference.lookup(str(ipaddress.ip_address(number)))[0] or 0 for number in numbers]


def test_pfx2as_with_several_origins_and_nesting(tmp_path):
    table = read_as_table(saved(tmp_path, "0.0.0.0\t0\t9\n10.0.0.0\t8\t1\n10.1.0.0\t16\t2_3\n2001:db8::\t32\t4,5\n"))
    assert [
        table.owners[table.owner_index(a)].asn for a in ("10.0.0.1", "10.1.0.1", "2001:db8::1", "11.0.0.1", "::1")
    ] == [
        1,
        2,
        4,
        9,
        0,
    ]
    assert [route.origins for route in table.routes[2:]] == [(2, 3), (4, 5)]


@pytest.mark.parametrize("row", ["10.0.1.0\t10.0.1.255\tx\tXA\tB", "10.0.1.0", "10.0.1.0/24\t5", "9\t5\t1\tXA\tB"])
def test_a_bad_row_is_named(tmp_path, row):
    with pytest.raises(InputError, match=r"list\.txt:2: "):
        read_as_table(saved(tmp_path, f"10.0.0.0\t10.0.0.255\t1\tXA\tA\n{row}\n"))


def owners(table, *addresses):
    return [tuple(table.owners[table.owner_index(address)]) for address in addresses]


def test_a_nested_row_of_as_0_wins_too(tmp_path):
    table = read_as_table(saved(tmp_path, "10.0.0.0\t10.0.1.255\t1\tXA\tA\n10.0.1.0\t10.0.1.9\t0\tNone\tNot routed\n"))
    assert table.owner_indices(np.array([0x0A000001, 0x0A000101, 0x0A00010A], np.uint32)).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("text", "country"),
    [
        ("network,autonomous_system_number,autonomous_system_organization\n192.0.2.0/24,64496,Example", None),
        ("192.0.2.0/24,64496,Example", None),
        ("192.0.2.0,192.0.2.255,64496,Example", None),
        ("network,country,country_code,asn,as_name\n192.0.2.0/24,Nowhere,XA,AS64496,Example\n192.0.3.0/24,,,,", "XA"),
        ('"ASN";"Name";"End IP";"Start IP";"Country"\nAS64496;Example;192.0.2.255;192.0.2.0;xa', "XA"),
    ],
)
def test_csv_forms(tmp_path, text, country):
    table = read_as_table(saved(tmp_path, text))
    assert owners(table, "192.0.2.255", "192.0.3.0") == [(64496, country, "Example"), (0, None, None)]
    assert (table.flattened, table.has_countries, len(table.routes)) == (True, bool(country), 1)


def test_a_maxmind_db_plain_or_packed(tmp_path):
    content = maxmind_db(tmp_path / "asn.mmdb")
    for data in (content, gzip.compress(content)):
        table = read_as_table(saved(tmp_path, data))
        assert owners(table, "192.0.2.9", "2001:db8::1", "10.0.0.1") == [
            (64496, None, "One"),
            (64497, "XA", "Two"),
            (0, None, None),
        ]
    with pytest.raises(InputError, match="whole MaxMind DB"):
        read_as_table(saved(tmp_path, content[:200]))


@needs_data
def test_ipinfos_two_forms_agree():
    tables = [read_as_table(DATA / f"as-tables/ipinfo_lite_sample.{kind}") for kind in ("csv", "mmdb")]
    addresses = [str(ipaddress.ip_address(route.span.last)) for route in tables[0].routes + tables[0].unrouted]
    assert len(addresses) > 90 and owners(tables[0], *addresses) == owners(tables[1], *addresses)
    assert owners(read_as_table(DATA / "as-tables/GeoLite2-ASN-Test.mmdb"), "1.128.0.1") == [
        (1221, None, "Telstra Pty Ltd")
    ]


def by_bgpdump(path):
    found = {}
    for line in subprocess.run(["bgpdump", "-mv", path], capture_output=True, text=True).stdout.splitlines():
        fields = line.split("|")
        net, as_path = (
            ipaddress.ip_network(fields[5]),
            re.sub(r"\(.*\)", "", fields[6 + fields[0].endswith("_AP")]).split(),
        )
        if as_path and net.prefixlen:
            found.setdefault((int(net[0]), int(net[-1])), set()).update(map(int, re.findall(r"\d+", as_path[-1])))
    return found


@pytest.mark.parametrize(
    "name",
    [
        "made",
        pytest.param("bird6.mrt", marks=[needs_data, pytest.mark.slow]),
        pytest.param("rib.20140523.cut.bz2", marks=[needs_data, pytest.mark.soak]),
    ],
)
def test_mrt_agrees_with_bgpdump(tmp_path, caplog, name):
    path = saved(tmp_path, mrt_dump() + mrt_dump()[:20], "rib") if name == "made" else DATA / "as-tables" / name
    table = read_as_table(path)
    whole = saved(tmp_path, bz2.BZ2Decompressor().decompress(path.read_bytes()), "rib") if "bz2" in name else path
    assert {route.span[1:]: set(route.origins) for route in table.routes} == by_bgpdump(whole)
    assert not table.flattened and ("cut short" in caplog.text) == (name != "bird6.mrt")
    if name == "made":
        assert [owner[0] for owner in owners(table, "192.0.2.1", "198.51.100.1", "10.0.0.1")] == [64497, 70000, 0]


@pytest.mark.slow
def test_a_table_without_ipv6_says_so_and_a_second_one_adds_to_it(tmp_path, db):
    write_capture(capture := tmp_path / "1.pcap", [("192.0.2.1", "udp"), ("2001:db8::1", "udp")])
    run("dpar", "ingest", capture, "--db", db)
    options = ["dpar", "landscape", "--db", db, "--asn", saved(tmp_path, "192.0.2.0/24\t64496")]
    assert "no IPv6 rows" in (text := run(*options).stdout) and "unrouted" not in text
    found = run_json(*options, "--asn", saved(tmp_path, "2001:db8::/32\t64497", "six"))
    assert [found[family]["by_as"][0]["name"] for family in ("ipv4", "ipv6")] == ["AS64496", "AS64497"]
    assert "--db takes one value" in run(*options, "--db", db).stderr


def test_tables_that_disagree_say_by_how_much(tmp_path, caplog):
    one = saved(tmp_path, "10.0.0.0/16\t1\n10.0.1.0/24\t2\n10.9.0.0/24\t3\n", "one")
    other = saved(tmp_path, "10.0.0.0\t10.0.1.9\t1\tXA\tA\n10.9.0.0\t10.9.9.9\t3\tXA\tC\n::1\t::9\t4\tXA\tD", "other")
    read_as_table(one, one, saved(tmp_path, "11.0.0.0/8\t7\n::/64\t7"))
    assert "disagree" not in caplog.text
    read_as_table(one, other)
    assert "disagree on the AS of 10 IPv4 addresses;" in caplog.text


def test_the_digest_is_of_the_content_alone(tmp_path):
    def digest(*texts):
        return read_as_table(*(saved(tmp_path, text, str(n)) for n, text in enumerate(texts))).digest

    a, b, changed = "10.0.0.0/8\t1\n", "11.0.0.0/8\t2\n", "11.0.0.0/8\t3\n"
    assert digest(a + b) == digest(b, gzip.compress(a.encode())) == digest(a + changed, b) != digest(a + b, changed)


@pytest.mark.parametrize(
    ("one", "other", "are_one"),
    [
        ("CLARO S.A.", "NETIA S.A.", False),
        ("ALFA TELECOM LTDA - ME", "BETA TELECOM LTDA - ME", False),
        ("ALFA Serviços de Internet Ltda", "BETA Serviços de Internet Ltda", False),
        ("ALFA Polska Sp. z o.o.", "BETA Polska Sp. z o.o.", False),
        ("ALFA DO BRASIL LTDA", "BETA DO BRASIL LTDA", False),
        ("ALFA-NET Telecom", "BETA-NET Telecom", False),
        ("ALFA - ME", "BETA - ME", False),
        ("ALFA-1 - Alfa, Inc.", "ALFANET-UK ALFA, Inc.", True),
        ("ONE-AS-AP EXAMPLE LTD", "TWO - Example Ltd", True),
        ("ONE Example Telecom", "TWO Example Telecom", True),
    ],
)
def test_organisations(one, other, are_one):
    assert (Owner(1, None, one).organisation == Owner(2, None, other).organisation) == are_one
