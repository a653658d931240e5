import ipaddress
import statistics
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dnsurvey.analysis.dpar.landscape import analyse_landscape
from dnsurvey.analysis.dpar.landscape_view import hilbert
from dnsurvey.analysis.dpar.policies import STRATEGIES
from dnsurvey.analysis.dpar.prefixes import analyse_prefixes
from dnsurvey.db.store import Database
from dnsurvey.ingest.run import ingest
from dnsurvey.inputs.as_tables.reader import read_as_table
from dnsurvey.lab.dpar.captures import START, write_capture
from dnsurvey.lab.dpar.truth import true_landscape
from support.commands import DATA, needs_data, run_json, saved

transports = st.lists(st.sampled_from(["udp", "cookie", "tcp"]), min_size=1, max_size=2)
shapes = ["10.0.{}.{}", "255.255.{}.{}", "2001:db8:1{:02x}::{}", "ffff:ffff:ff{:02x}::8000:0:0:{}"]


@st.composite
def populations(draw):
    clients = {}
    for shape in shapes:
        # Runs of whole subnets bring a base's three policies to ties.
        udp, cookie = draw(
            st.sampled_from([(0, 0), (128, 0), (0, 128), (127, 0), (128, 128), (85, 85), (84, 86), (86, 86)])
        )
        for subnet, kind in enumerate(["udp"] * udp + ["cookie"] * cookie):
            clients[shape.format(subnet, 9)] = Counter([kind])
        for subnet, host in draw(st.sets(st.tuples(st.sampled_from([0, 255]), st.integers(1, 5)), max_size=6)):
            clients[shape.format(subnet, host)] = Counter(draw(transports))
    return clients


@pytest.mark.slow
@settings(max_examples=10)
@given(populations())
def test_the_landscape_equals_a_naive_one(tmp_path_factory, clients):
    folder = tmp_path_factory.mktemp("landscape")
    queries = [(address, kind) for address, counts in clients.items() for kind in counts.elements()]
    write_capture(folder / "in/a/1", queries[::2])
    write_capture(folder / "in/b/2", queries[1::2], START + 86400)
    ingest([folder / "in"], folder / "db")
    with Database(folder / "db") as database:
        for strategy in STRATEGIES:
            found = analyse_landscape(database, strategy=strategy).to_json()
            for version in (4, 6):
                assert found[f"ipv{version}"].items() >= true_landscape(clients, version, strategy).items()


def test_totals_cost_and_breakdown(tmp_path, db):
    addresses = ["10.0.0.1", "10.0.0.2", "10.0.1.1", "10.1.0.1", "10.1.0.1", "11.0.0.1", "2001:db8::1"]
    write_capture(tmp_path / "in/x", [(address, "cookie") for address in addresses])
    ingest([tmp_path / "in"], db)
    table = saved(tmp_path, "10.0.0.0\t10.255.255.255\t7\tXA\tSEVEN\n2001:db8::\t2001:db9::\t8\tXB\tEIGHT\n")
    found = run_json("dpar", "landscape", "--db", db, "--asn", table)
    ipv4 = found["ipv4"]
    assert (ipv4["median_clients_per_base"], ipv4["records"], ipv4["none_share_bases"]) == (1, 65540, 65533 / 65536)
    assert list(ipv4["days"][0].values()) == ["2020-05-05", 6, 5, 3, 4, 3, 7]
    assert [tuple(group.values()) for group in ipv4["by_as"]] == [("AS7 SEVEN", 4, 3, 3), ("unrouted", 1, 1, 1)]
    assert found["ipv6"]["by_country"][0]["name"] == "XB" and found["ipv6"]["records"] == 2


def test_the_hilbert_curve_fills_the_square_in_single_steps():
    x, y = hilbert(np.arange(65536), 8)
    assert len(set(zip(x.tolist(), y.tolist(), strict=True))) == 65536 and x.max() == y.max() == 255
    assert set((abs(np.diff(x)) + abs(np.diff(y))).tolist()) == {1}


@pytest.mark.slow
@needs_data
@pytest.mark.soak
def test_the_2021_table_gives_the_reference_figures():
    found = run_json("dpar", "prefixes", DATA / "as-tables/ipasn-2021-09-20.dat.gz")["ipv4"]
    blocks = found["ases_per_block"]
    assert (round(blocks["/16"]["mean"], 2), blocks["/16"]["median"], round(blocks["/8"]["mean"], 1)) == (
        8.21,
        2,
        707.2,
    )
    assert found["table_kind"] == "announcements" and sum(found["prefix_lengths"].values()) == 940455


@pytest.mark.slow
@needs_data
def test_the_full_iptoasn_ipv6_table():
    table = read_as_table(DATA / "as-tables/ip2asn-v6.tsv.gz")
    result = analyse_prefixes([table])
    inside = {}
    for route in table.routes:
        for network in ipaddress.summarize_address_range(*map(ipaddress.IPv6Address, route.span[1:])):
            if network.prefixlen > 40:
                inside.setdefault(network.network_address.packed[:5], set()).add(route.origins[0])
    assert result.ipv6.ases_per_block["/40"].mean == pytest.approx(statistics.mean(map(len, inside.values())))
    assert (result.ipv6.table_kind, result.ipv4.ases_per_block["/16"].mean) == ("ranges", None)


def test_a_block_counts_the_distinct_ases_of_strictly_more_specific_prefixes(tmp_path):
    rows = ["10.0.0.0 16 1", "10.0.1.0 24 2", "10.0.2.0 24 2", "10.0.3.0 24 3_4", "10.1.0.0 17 5", "10.2.0.0 16 6"]
    found = run_json("dpar", "prefixes", saved(tmp_path, "\n".join(rows).replace(" ", "\t")))["ipv4"]["ases_per_block"]
    assert (found["/16"]["histogram"], found["/16"]["mean"]) == ({"3": 1, "1": 1}, 2)
    assert found["/8"]["histogram"] == {"6": 1}
