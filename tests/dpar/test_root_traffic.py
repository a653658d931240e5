"""What root servers really see: special-purpose and forged sources, scrambled letters, sites and years."""

import ipaddress
import random
from collections import Counter

import pytest

from dnsurvey import api
from dnsurvey.analysis.dpar import clients as reading
from dnsurvey.analysis.dpar.years import dpar_section
from dnsurvey.api.dpar import compare_landscapes, try_landscape
from dnsurvey.db.merge import merge
from dnsurvey.db.store import Database
from dnsurvey.ingest.run import ingest
from dnsurvey.lab.dpar.captures import START, write_capture, write_timed
from dnsurvey.lab.dpar.traffic import NEXT_YEAR, a_year_later, make_clients, random_sources, timed, write_tree
from dnsurvey.lab.dpar.truth import established, true_cost, true_landscape, true_totals, true_transitions
from support.commands import refusal, run, run_json, saved, sql

CLIENTS = make_clients(1, blocks=4)
LATER = a_year_later(CLIENTS, 1)
NOON = START + 12 * 3600
SPECIAL = {f"{first}.{n}.{n}.1": Counter(udp=4) for first in (0, 10, 127, 224, 239, 240, 255) for n in range(40)}
SPECIAL |= {address: Counter(udp=4) for address in ("fe80::1", "fd00::1", "ff02::1", "::1", "2001:db8::1")}


def kinds(found):
    return {caution["kind"] for caution in found["cautions"]}


def ingested(folder, files):
    for name, queries in files.items():
        write_timed(folder / "in" / name, queries)
    ingest([folder / "in"], folder / "db")
    return folder / "db"


def landscape(folder, files, **options):
    return api.landscape(ingested(folder, files), **options).data


def as_release_1_1(db):
    sql(db, "UPDATE clients SET first_minute = NULL, last_minute = NULL")
    sql(db, "UPDATE captures SET site = NULL, new_clients = NULL")
    sql(db, "UPDATE OR IGNORE tallies SET source = substr(source, 1, 6)")


@pytest.mark.parametrize("seconds", [1, 600, 3600, 2 * 86400])
@pytest.mark.slow
def test_clean_traffic_gets_no_caution(tmp_path, seconds):
    queries = timed(CLIENTS, 1, START, seconds)
    found = landscape(tmp_path, {"a-root/1": queries[::2], "b-root/1": queries[1::2]})
    assert found["cautions"] == [] == found["notes"]
    assert all(found[f"ipv{v}"]["established"] == true_totals(established(CLIENTS), v) for v in (4, 6))
    assert [row["clients"] for row in found["ipv4"]["thresholds"][:4]] == [
        sum(counts.total() >= least for address, counts in CLIENTS.items() if "." in address) for least in (1, 2, 3, 5)
    ]


def test_real_hosts_that_all_wake_at_noon_are_no_flood_but_a_forged_prefix_is(tmp_path):
    neighbours = {
        f"{address.rpartition('.')[0]}.255": Counter(udp=2) for address in established(CLIENTS) if "." in address
    }
    files = {"a-root/1": timed(CLIENTS, 1, START, 86400), "a-root/2": timed(neighbours, 1, NOON, 60)}
    assert landscape(tmp_path, files)["cautions"] == []
    victims = {f"{address[:-3]}{host}": Counter(udp=2) for address in list(neighbours)[:5] for host in range(256)}
    (flood,) = landscape(tmp_path, {"a-root/3": timed(victims, 1, NOON + 7200, 60)})["ipv4"]["floods"]
    assert flood["first_minute"].endswith("14:00")


@pytest.mark.parametrize(("folder", "hours"), [("a-root/late", 1), ("a-root/late", 3), ("b-root/late", 1)])
def test_real_clients_of_a_site_that_ran_briefly_are_no_flood(tmp_path, folder, hours):
    late = {f"101.{n // 200}.{n % 200}.1": Counter(udp=(1, 1, 2, 3, 5, 40)[n % 6]) for n in range(3000)}
    files = {"a-root/east/1": timed(CLIENTS, 1, START, 86400), f"{folder}/1": timed(late, 1, NOON, 3600 * hours)}
    found = landscape(tmp_path, files)["ipv4"]
    assert found["floods"] == [] and found["established"] == true_totals(established(CLIENTS | late), 4)


def test_a_busy_letter_that_ran_for_an_hour_is_no_flood(tmp_path):
    busy = {f"11.{n // 2000}.{n // 10 % 200}.{n % 10 + 1}": Counter(udp=1) for n in range(4000)}
    found = landscape(tmp_path, {"a-root/1": timed(busy, 1, NOON, 1200), "b-root/1": timed(CLIENTS, 1, START, 86400)})
    assert found["ipv4"]["floods"] == []


@pytest.mark.parametrize(
    ("capture_seconds", "offset", "flood_seconds", "queries", "minutes"),
    [
        (86400, 0, 60, 1, ("12:00", "12:00")),
        (86400, 30, 60, 3, ("12:00", "12:01")),
        (86400, 0, 300, 2, ("12:00", "12:04")),
        (86400, 0, 300, 10, ("12:00", "12:04")),
        (86400, 0, 1800, 30, ("12:00", "12:29")),
        (3600, 0, 1200, 1, ("12:00", "12:19")),
        (1, 3600, 60, 1, ("13:00", "13:00")),
        (1, 3600, 60, 3, ("13:00", "13:00")),
    ],
)
@pytest.mark.slow
def test_a_flood_is_named_and_leaves_established_alone(
    tmp_path, capture_seconds, offset, flood_seconds, queries, minutes
):
    forged = random_sources(2, min(4000, 30_000 // queries), queries)
    files = {
        "a-root/clean": timed(CLIENTS | SPECIAL, 1, NOON - capture_seconds // 2, capture_seconds),
        "a-root/flood": timed(forged, 2, NOON + offset, flood_seconds),
    }
    found = landscape(tmp_path, files)
    assert found["ipv4"].items() >= true_landscape(CLIENTS | SPECIAL | forged, 4).items()
    assert found["ipv4"]["established"] == pytest.approx(true_totals(established(CLIENTS), 4), rel=0.005)
    assert found["ipv6"]["established"] == true_totals(established(CLIENTS), 6)
    (flood,) = found["ipv4"]["floods"]
    assert (flood["first_minute"][11:], flood["last_minute"][11:]) == minutes
    assert flood["files"] == [str(tmp_path / "in/a-root/flood")]
    assert kinds(found) == {"flood", "special_purpose_sources", "one_off_sources"}


@pytest.mark.parametrize(
    ("sources", "queries", "waves"),
    [
        (9000, 2, [(0, 3 * 3600)]),
        (2500, 2, [(0, 3600)]),
        (2000, 15, [(0, 2 * 3600)]),
        (2000, 1, [(-36000, 60), (36000, 60)]),
    ],
    ids=["for hours", "thin", "busy", "sent again"],
)
@pytest.mark.slow
def test_forged_sources_that_stay_or_return_are_not_established(tmp_path, sources, queries, waves):
    forged = random_sources(2, sources, queries)
    flood = [query for offset, seconds in waves for query in timed(forged, 2, NOON + offset, seconds)]
    found = landscape(tmp_path, {"a-root/clean": timed(CLIENTS, 1, START, 86400), "a-root/flood": flood})
    assert found["ipv4"]["established"] == pytest.approx(true_totals(established(CLIENTS), 4), rel=0.02)
    assert "flood" in kinds(found) and "random_sources" not in kinds(found)


def test_random_addresses_that_no_flood_or_letter_explains_are_a_doubt_about_established(tmp_path):
    db = ingested(tmp_path, {"a-root/1": timed(CLIENTS | random_sources(2, 1000, 3), 1, START, 86400)})
    for options, is_doubted in (({}, True), ({"public_only": True}, True), ({"min_queries": 4}, False)):
        assert ("random_sources" in kinds(api.landscape(db, **options).data)) == is_doubted


def test_a_flood_or_a_private_network_in_a_folder_of_its_own_is_not_taken_for_scrambling(tmp_path):
    draw = random.Random(1)
    forged = {str(ipaddress.IPv6Address(draw.getrandbits(128))): Counter(cookie=1) for _ in range(2000)}
    files = {"clean/1": timed(CLIENTS, 1, START, 86400), "private/1": timed(SPECIAL, 1, START, 86400)}
    found = landscape(tmp_path, files | {"flood/1": timed(forged, 1, NOON, 60)})
    assert found["ipv6"]["established"] == true_totals(established(CLIENTS), 6)
    assert len(found["ipv6"]["floods"]) == 1 and "scrambled_source" not in kinds(found)


def test_an_old_database_gives_established_and_says_what_it_cannot(tmp_path):
    forged = random_sources(2, 4000)
    files = {"a-root/east/1": timed(CLIENTS, 1, START, 86400), "b-root/north/1": timed(CLIENTS | forged, 1, NOON, 60)}
    as_release_1_1(db := ingested(tmp_path, files))
    found = api.landscape(db).data
    assert found["ipv4"]["established"] == true_totals(CLIENTS, 4) and found["ipv4"]["floods"] == []
    assert "busiest file is b-root/north/1, from 2020-05-05 12:00" in found["cautions"][-1]["text"]
    assert "one_off_sources" in kinds(found) and "kept no minutes" in found["notes"][0]
    assert api.landscape(db, sources=["east"]).data["ipv4"]["clients"] == true_totals(CLIENTS, 4)["clients"]
    sql(db, "UPDATE captures SET source = 'a-root'")
    sql(db, "DELETE FROM tallies WHERE source = 'b-root'")
    with pytest.raises(api.DnsurveyError, match="cannot be parted"):
        api.landscape(db, sources=["east"])


def test_private_traffic_is_labelled_and_not_doubted(tmp_path):
    found = landscape(tmp_path, {"x": timed(SPECIAL, 1, START, 86400)})
    assert (found["cautions"], found["is_lab"], found["ipv4"]["established"]["clients"]) == ([], True, 0)


def scrambled(clients, firsts):
    """As a prefix-preserving scheme does, it moves whole /16s."""

    def moved(address):
        first, second, third, host = map(int, address.split("."))
        return f"{firsts[(first + second) % len(firsts)]}.{second ^ first}.{third ^ 85}.{host ^ 51}"

    return {moved(address): counts for address, counts in clients.items() if "." in address}


@pytest.mark.parametrize(
    ("letters", "firsts", "table", "is_found"),
    [
        ("a", range(150, 256), False, True),
        ("ab", range(150, 160), False, True),
        ("a", range(150, 160), True, True),
        ("a", range(150, 160), False, False),  # nothing says which of the two it is
    ],
)
@pytest.mark.slow
def test_a_scrambled_letter(tmp_path, letters, firsts, table, is_found):
    files = {f"{letter}-root/1": timed(CLIENTS, letter, START, 86400) for letter in letters}
    db = ingested(tmp_path, files | {"i-root/1": timed(scrambled(CLIENTS, firsts), 1, START, 86400)})
    asn = saved(tmp_path, "0.0.0.0/1\t64496\n3000::/16\t64496") if table else None
    found = api.landscape(db, asn).data
    assert [source["name"] for source in found["sources"] if source["scrambled"]] == ["i-root"] * is_found
    assert ("scrambled_source" in kinds(found)) == is_found
    assert api.landscape(db, asn, exclude_sources=["i-root"]).cautions == []


@pytest.fixture(scope="module")
def years(tmp_path_factory):
    folder = tmp_path_factory.mktemp("years")
    write_tree(folder / "in/2020", CLIENTS, 1)
    write_tree(folder / "in/2021", LATER, 1, NEXT_YEAR)
    ingest([folder / "in"], folder / "first.db")
    merge([folder / "first.db"], folder / "db")
    return folder / "db"


@pytest.mark.slow
def test_years_are_parted_and_never_pooled_silently(years):
    assert kinds(api.landscape(years).data) == {"pooled_periods"}
    for clients, period in ((CLIENTS, {"until": "2020-05-06"}), (LATER, {"since": "2021-04-13"})):
        found = api.landscape(years, **period).data
        assert found["ipv4"].items() >= true_landscape(clients, 4).items() and found["cautions"] == []
        assert sum(source["files"] for source in found["sources"]) == 3
    assert "2020-05-05..2020-05-06, 2021" in refusal("dpar", "landscape", "--db", years, "--since", "2022-01-01")
    with Database(years) as database:
        section = dpar_section(database, None, ())
    assert section.title.endswith("2021-04-13..2021-04-14") and not section.cautions
    active = [sum(true_totals(clients, v)["active_subnets"] for v in (4, 6)) for clients in (CLIENTS, LATER)]
    assert list(section.pictures[-1].draw().axes[0].lines[0].get_ydata()) == active


def test_small_blocks_give_the_same_landscape(years, monkeypatch):
    whole = api.landscape(years).data
    monkeypatch.setattr(reading, "BLOCK_ROWS", 4000)
    assert api.landscape(years).data == whole


@pytest.mark.slow
def test_selection_by_site_evidence_and_space(tmp_path, db):
    write_capture(tmp_path / "a-root/ams/1", [("11.0.0.1", "udp"), ("12.0.0.1", "udp"), ("10.0.0.1", "udp")])
    write_capture(tmp_path / "a-root/lax/1", [("11.0.0.1", "udp"), *[("11.0.1.1", "udp")] * 3], START + 86400)
    write_capture(tmp_path / "b-root/ams/1", [("13.0.0.1", "udp")])
    ingest([tmp_path], db)
    asn = saved(tmp_path, "11.0.0.0/8\t64496")

    def clients(**options):
        return api.landscape(db, **options).data["ipv4"]["clients"]

    assert [clients(sources=[name]) for name in ("a-root", "a-root/ams", "ams", "lax")] == [4, 3, 4, 2]
    assert (clients(exclude_sources=["a-root/lax"]), clients(public_only=True), clients(min_days=2)) == (4, 4, 1)
    assert (clients(min_queries=2), clients(min_queries=3), clients(routed_only=True, asn=asn)) == (2, 1, 2)
    found = run_json("dpar", "landscape", "--db", db, "--public-only", "--min-queries", 2, "--site", "a-root")["ipv4"]
    assert found["left_out"] == {"special_purpose": 1, "few_queries": 1}
    assert [day["queries"] for day in found["days"]] == [1, 4]
    with pytest.raises(api.DnsurveyError, match="--asn"):
        clients(routed_only=True)


def test_compare_and_try_equal_a_plain_reading(years):
    changes = run_json("dpar", "compare", "2020", "2021-04-13..2021-04-14", "--db", years)
    costs = run_json("dpar", "try", "--learn", "2020", "--on", "2021", "--strategy", "least-secure", "--db", years)
    assert changes["cautions"] == [] == costs["cautions"]
    for version in (4, 6):
        moves = {old: +Counter(row) for old, row in changes[f"ipv{version}"]["transitions"].items()}
        assert moves == true_transitions(CLIENTS, LATER, version)
        cost = costs[f"ipv{version}"]
        assert cost.items() >= true_cost(CLIENTS, LATER, version, "least-secure").items()
        assert cost["strategies"]["dominant"].items() >= true_cost(CLIENTS, LATER, version).items()
        assert cost["established"] == true_cost(CLIENTS, established(LATER), version, "least-secure")


def test_ases_and_the_cost_of_least_secure_worked_by_hand(tmp_path, db):
    mixed = [("11.0.0.1", "cookie"), ("11.0.0.1", "udp"), ("11.0.0.1", "udp"), ("11.0.0.2", "tcp")]
    write_capture(tmp_path / "in/1", [*mixed, ("12.0.0.1", "udp")])
    write_capture(tmp_path / "in/2", [*mixed, ("12.0.0.1", "cookie"), ("13.0.0.1", "tcp")], NEXT_YEAR)
    ingest([tmp_path / "in"], db)
    asn = saved(tmp_path, "11.0.0.0/8\t11\n12.0.0.0/8\t12\n13.0.0.0/8\t13")
    own = api.landscape(db, until="2020").data["ipv4"]["strategies"]["least-secure"]
    assert (own["subnets_hit"], own["clients_hit"], own["queries_dropped"]) == (1, 1, 2)
    by_as = try_landscape("2020", "2021", db, asn).data["ipv4"]["by_as"]
    assert [(row["name"], row["clients_hit"], row["queries_dropped"]) for row in by_as] == [
        ("AS11", 1, 2),
        ("AS13", 1, 1),
    ]
    changes = compare_landscapes("2020", "2021", db, asn)
    moves = {old: +Counter(row) for old, row in changes.data["ipv4"]["as_transitions"].items()}
    assert moves == {"none": {"udp": 1}, "udp": {"cookie": 1}, "cookie": {"cookie": 1}}
    assert changes.data["ipv4"]["by_as"][0]["name"] == "AS12" and "AS12" in repr(changes)


def test_floods_neither_hide_the_cost_nor_rank_the_ases(tmp_path, db):
    learned = [("11.0.0.1", "cookie")] * 2 + [("11.0.0.2", "udp"), ("12.0.0.9", "udp")]
    later = [("11.0.0.1", "udp"), ("12.0.0.1", "udp"), ("14.0.0.1", "udp")] * 2
    write_capture(tmp_path / "in/1", learned)
    write_capture(tmp_path / "in/2", [*later, ("13.0.0.1", "udp"), ("13.0.1.1", "udp")], NEXT_YEAR)
    ingest([tmp_path / "in"], db)
    cost = try_landscape("2020", "2021", db, saved(tmp_path, "13.0.0.0/8\t13\n14.0.0.0/8\t14")).data["ipv4"]
    assert (cost["established"]["clients_hit"], cost["learned_from_established"]["clients_hit"]) == (1, 3)
    by_as = [(row["name"], row["clients_hit"], row["established_hit"]) for row in cost["by_as"]]
    assert by_as == [("AS14", 1, 1), ("AS13", 2, 0)]


def test_periods_that_cannot_be_compared_fairly(years):
    assert kinds(compare_landscapes("2020", "2020-05-05", years).data) >= {"overlapping_periods"}
    for period in ("2020-13-01", "2021..2020", "2020..", "yesterday", "2019"):
        with pytest.raises(api.DnsurveyError):
            compare_landscapes(period, "2021", years)


def test_the_landscape_fits_a_screen(years):
    short, full = (run("dpar", "landscape", "--db", years, *more).stdout for more in ([], ["--full"]))
    assert len(short.splitlines()) <= 30 and "Table I" in full and "Table I" not in short
