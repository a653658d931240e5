import gzip
import ipaddress
import random

import numpy as np
import pyasn
import pytest

from dnsurvey.base.errors import InputError
from dnsurvey.inputs.as_table import read_as_table
from support.commands import DATA, needs_data, saved


@needs_data
@pytest.mark.parametrize(
    "name",
    ["ip2asn-v6.tsv.gz", "ip2asn-v4.part.tsv", "ip2asn-combined.part.tsv.gz", "ip2asn-v4-u32.part.tsv"],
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
    waiting, covering = [span for span in reversed(spans) if span[2]], []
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
