"""Trends, comparisons and histories of a few rows, where the surveys are not alike."""

import pytest

from dnsurvey import api
from dnsurvey.analysis.views.intervals import wilson
from support.commands import saved, sql
from support.survey import Survey, caution_kinds

A, B, C = "127.1.0.1", "127.1.0.2", "127.2.0.1"


def store(db, name, chains, targets="127.9.0.0/24", **options):
    """`chains` are by the last number of the target."""
    survey = Survey(db, targets=targets, survey=name, **options)
    probed = b"".join(survey.plan.remaining()).decode().split()
    for host, chain in chains.items():
        if (target := f"127.9.0.{host}") in probed:
            survey.resolve(target, chain)
    survey.save()


def behind(hosts, chain=(A, A)):
    return dict.fromkeys(hosts, chain)


def kinds(result):
    return [caution["kind"] for caution in result.cautions]


def column(result, grouping, group, figure):
    return [row[figure] for row in result.data[grouping][group]["surveys"]]


def test_an_operators_trend_is_of_those_that_depend_on_it(db, tmp_path):
    for week, own in enumerate([[1, 2, 3], [2, 3, 4], [], [1, 2, 5]]):
        store(db, f"w{week}", behind(range(1, 6), [C, C]) | behind(own, [A, B, A]))
    operators = {"one": saved(tmp_path, "127.1.0.0/16", "one"), "half": saved(tmp_path, A, "half")}
    found = api.trend(db, operators=operators)
    true = {"in_common": [3, 3, 0, 3], "survivors": [3, 2, 0, 0], "appeared": [0, 1, 0, 1], "returned": [0, 0, 0, 2]}
    true["gone"] = [0, 1, 3, 0]
    assert {figure: column(found, "by_operator", "one", figure) for figure in true} == true
    assert [point["pools_within"] for point in found.data["surveys"]] == [{"one": n, "half": 0} for n in (1, 1, 0, 1)]
    change = api.compare("w1", "w2", db, operators=operators).data
    assert [change[side]["pools_within"]["one"] for side in ("old", "new")] == [1, 0]

    rows = api.table("history", db, operators=operators).filter(operator="one half")
    assert rows["survey"].to_list() == ["w0"] * 3 + ["w1"] * 3 + ["w3"] * 3
    tables = [api.table(name, db, survey="w0", operators=operators) for name in ("resolvers", "responders")]
    assert tables[0]["operator"].to_list() == tables[1]["operator"].to_list() == ["one half"] * 3 + [None] * 2


def test_an_as_falls_to_zero_and_an_address_that_is_sold_leaves_it(db, tmp_path):
    for week, hosts in enumerate([[1, 2, 200], [1, 2]]):
        survey = Survey(db, targets="127.9.0.0/24", survey=f"w{week}")
        for host in hosts:
            survey.resolve(f"127.9.0.{host}", [A, A])
        survey.follow(survey.name("127.9.0.1"), [B, C, B])  # its second upstream is a pool
        survey.save()
    text = "127.9.0.0/25\t64600\n127.9.0.128/25\t64601\n"
    tables = {"w0": saved(tmp_path, text, "old"), "w1": saved(tmp_path, text + "127.9.0.2/32\t64602\n", "new")}
    found, change = api.trend(db, asn=tables), api.compare("w0", "w1", db, asn=tables).data["by_as"]
    assert [column(found, "by_as", asn, "in_common") for asn in ("64600", "64601", "64602")] == [[2, 1], [1, 0], [0, 1]]
    for asn, own in change.items():
        old, new = found.data["by_as"][asn]["surveys"]
        assert (new["survivors"], new["appeared"], new["gone"]) == (own["stayed"], own["appeared"], own["gone"])
        assert (old["pools"], new["pools"]) == (own["old"]["pools"], own["new"]["pools"])
    assert column(found, "by_as", "64600", "pools") == [1, 1]


def test_two_tables_for_one_survey_are_joined_with_a_warning(db, tmp_path, caplog):
    store(db, "w0", behind([1]))
    tables = {name: saved(tmp_path, f"127.9.0.0/24\t{asn}\n", name) for name, asn in (("w0", 1), ("latest", 2))}
    api.pools(db, asn=tables)
    assert "WARNING" in caplog.text


def test_one_surveys_history_has_all_that_were_ever_open(db):
    store(db, "w0", behind([1, 2]))
    store(db, "w1", behind([2]))
    assert api.table("history", db, survey="w1")["state"].to_list() == ["silent", "open"]


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ({"sample": "5%", "seed": 1}, []),
        ({"targets": "127.9.0.0/25"}, []),
        ({"targets": "127.9.0.0/28"}, ["little_in_common"]),
        ({"targets": "127.10.0.0/24"}, ["little_in_common"]),
    ],
)
def test_a_survey_that_narrows_the_whole_trend(db, later, expected):
    store(db, "w0", hosts := behind(range(1, 250, 4)))
    store(db, "w1", hosts, **later)
    assert kinds(api.trend(db, ["w0", "w1"])) == expected


def test_a_follow_up_that_is_named_can_show_no_newcomer(db):
    for name in ("w0", "w1"):
        store(db, name, behind(range(1, 250, 4)))
    sql(db, "UPDATE scans SET again = 'found' WHERE survey = 'w1'")
    assert kinds(api.trend(db, ["w0", "w1"])) == ["little_in_common"] and not kinds(api.trend(db))


def test_shares_in_common_get_the_interval_of_the_smallest_sample(db):
    hosts = behind(range(1, 250, 4)) | behind(range(3, 250, 4), [A, B, A])
    for week, share in enumerate(["100%", "90%", "25%"]):
        store(db, f"w{week}", hosts, sample=share, seed=1)
    for point in api.trend(db).data["surveys"]:
        true = wilson(round(point["pooled_share"] * point["in_common"]), point["in_common"], 0.25)
        assert point["pooled_interval"] == pytest.approx(vars(true), abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "days", "in_trend", "in_compare"),
    [
        ([None], ["north"], 7, False, False),
        (["north"], ["south"], 0, True, False),
        (["north"], ["south"], 7, True, True),
        ([None], [None, "south"], 7, True, True),
        ([None], ["north", "south"], 0, True, True),
    ],
)
def test_a_change_of_place_is_not_taken_for_one_in_time(db, old, new, days, in_trend, in_compare):
    for name, places in (("old", old), ("new", new)):
        for place in places:
            store(db, name, behind([1]), vantage=place)
    sql(db, "UPDATE scans SET started = started - ? WHERE survey = 'old'", days * 86400)
    assert ("mixed_vantages" in kinds(api.trend(db))) == in_trend
    assert ("mixed_vantages" in kinds(api.compare("old", "new", db))) == in_compare


@pytest.mark.parametrize("kind", ["intercepted_subnets", "unconfirmed_resolvers", "lost_answers", "uneven_sample"])
def test_what_pools_doubts_is_doubted_wherever_the_survey_is_shown(db, caplog, kind):
    store(db, "w0", behind([1]))
    options = {"max_targets": "20%", "seed": 1} if kind == "uneven_sample" else {}
    survey = Survey(db, targets="127.9.0.0/24", survey="w1", **options)
    for host in range(256 if kind == "intercepted_subnets" else 1):
        survey.resolve(f"127.9.0.{host}", [A, A])
    if kind in ("unconfirmed_resolvers", "lost_answers"):
        survey.follow(survey.name("127.9.0.7"), [A, A])
    if kind == "unconfirmed_resolvers":
        survey.reply("127.9.0.7", [])
    survey.save()
    if kind == "uneven_sample":
        store(db, "w1", {}, targets="127.10.0.0/24")
    assert caution_kinds(db, survey="w1") == [kind]
    assert kinds(api.trend(db)) == kinds(api.compare("w0", "w1", db)) == [kind]
    for table in ("resolvers", "history"):
        caplog.clear()
        api.table(table, db)
        assert api.trend(db).cautions[0]["text"] in caplog.text
