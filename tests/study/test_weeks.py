"""Six weeks of the lab, with churn, returners, a growing list of opt-outs and two vantage points."""

import contextlib
import csv
import math
import random
from collections import Counter
from ipaddress import IPv4Address, IPv4Network

import pytest

from dnsurvey import api
from dnsurvey.lab.layout import PROBE_SERVER
from dnsurvey.lab.simulated.network import SimulatedNetwork
from dnsurvey.lab.survey.population import OPEN, make_population
from dnsurvey.lab.survey.simulated_hosts import SimulatedHosts
from dnsurvey.protocol.addresses import Endpoint
from support.commands import exported, refusal, run, run_json, saved, sql
from support.forked import forked
from support.network import dropping
from support.real_survey import serving

pytestmark = pytest.mark.slow

RANGE, HIDDEN_FROM_SOUTH = IPv4Network("127.16.0.0/20"), IPv4Network("127.16.8.0/22")
PLACES = {"north": "127.0.0.8", "south": "127.0.0.9"}
EVERYONE = [host for host in make_population(900, seed=5, ipv6=False) if IPv4Address(host.address) in RANGE]
TABLE = "127.16.0.0\t127.16.7.255\t64600\tXA\tONE\n127.16.8.0\t127.16.11.255\t64601\tXB\t=TWO\n"
OF_UNTIDY_HOSTS = ["unconfirmed_resolvers", "lost_answers"]  # some of the lab's strip the answer, or give up


def kinds(found):
    return [caution["kind"] for caution in found["cautions"]]


def hosts_in(week):
    return [host for host in EVERYONE if random.Random(f"{host.address} {week}").random() < 0.8]


def opted_out(address, week):
    """One more /24 in each week from the third."""
    return 16 - int(address.split(".")[2]) < week


def state(address, week, place):
    if opted_out(address, week):
        return "opted_out"
    role = {host.address: host.role for host in hosts_in(week)}.get(address)
    is_hidden = place == "south" and IPv4Address(address) in HIDDEN_FROM_SOUTH
    return "silent" if is_hidden or not role else "open" if role in OPEN else "other_reply"


def open_in(week, place):
    return {host.address for host in hosts_in(week) if state(host.address, week, place) == "open"}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    db = tmp_path_factory.mktemp("weeks") / "study.db"
    with (
        SimulatedNetwork() as network,
        serving(db),
        dropping(f"ip saddr {PLACES['south']} ip daddr {HIDDEN_FROM_SOUTH}"),
    ):
        (lab := SimulatedHosts(network, [], 53, Endpoint(PROBE_SERVER))).limit = math.inf
        for week in range(6):
            lab.become(hosts_in(week))
            if week > 1:
                run("opt-out", f"127.16.{17 - week}.0/24", "--note", f"week {week}", "--db", db)
            arguments = [
                "scan",
                RANGE,
                "--zone",
                "probe.example",
                "--allow-reserved",
                "--survey",
                f"w{week}",
                "--db",
                db,
            ]
            arguments += ["--rate", 8000, "--subnet-rate", 0, "--cooldown", 0.5]
            with contextlib.ExitStack() as stack:
                scans = [
                    stack.enter_context(forked([*arguments, "--vantage", p, "--source", a])) for p, a in PLACES.items()
                ]
                assert [scan.join(120) or scan.exitcode for scan in scans] == [0, 0]
    return db


@pytest.mark.parametrize("place", PLACES)
def test_the_trend_equals_the_truth(study, place, tmp_path):
    found = run_json("trend", "--vantage", place, "--db", study, "--asn", saved(tmp_path, TABLE))
    common = [{a for a in open_in(week, place) if not opted_out(a, 5)} for week in range(6)]
    for week, (point, now) in enumerate(zip(found["surveys"], common, strict=True)):
        earlier, before = set().union(*common[:week]), common[max(0, week - 1)]
        true = {
            "open_resolvers": len(open_in(week, place)),
            "in_common": len(now),
            "survivors": len(set.intersection(*common[: week + 1])),
            "appeared": len(now - earlier) if week else 0,
            "returned": len(now & earlier - before),
            "gone": len(before - now),
            "kinds": {kind: sum(h.role == kind and h.address in now for h in EVERYONE) for kind in OPEN},
        }
        assert {key: point[key] for key in true} == true and point["recall"]["value"] == 1
        low = {address for address in now if int(address.split(".")[2]) < 8}
        assert found["by_as"]["64600"]["surveys"][week]["in_common"] == len(low)
        assert found["by_country"]["XA"]["surveys"][week]["survivors"] == len(low.intersection(*common[:week]))
    assert true["returned"] and found["surveys"][0]["open_resolvers"] > found["surveys"][0]["in_common"]
    times_open = Counter(Counter(address for week in common for address in week).values())
    assert {int(times): count for times, count in found["open_in"].items() if count} == times_open
    assert kinds(found) == OF_UNTIDY_HOSTS


def test_the_history_equals_the_truth(study):
    ever = set().union(*(open_in(week, "north") for week in range(6)))
    rows = {(row["address"], row["survey"]): row["state"] for row in exported("history", study)}
    assert rows == {(address, f"w{week}"): state(address, week, "north") for address in ever for week in range(6)}
    assert set(rows.values()) == {"open", "silent", "opted_out"}


def test_two_places_are_compared_by_as(study, tmp_path):
    found = run_json("compare", "w0@north", "w0@south", "--db", study, "--asn", saved(tmp_path, TABLE))
    hidden = len(open_in(0, "north") - open_in(0, "south"))
    assert (found["gone"], found["appeared"], found["by_as"]["64601"]["gone"]) == (hidden, 0, hidden)
    assert hidden > 5 and found["by_as"]["64600"]["gone"] == 0 and kinds(found) == OF_UNTIDY_HOSTS
    assert kinds(run_json("trend", "w0@north", "w1@south", "--db", study)) == ["mixed_vantages", *OF_UNTIDY_HOSTS]


def test_each_survey_may_have_its_own_as_table(study, tmp_path):
    tables = {
        "w0": saved(tmp_path, TABLE, "old.tsv"),
        "w1": saved(tmp_path, TABLE.replace("64600", "64999"), "new.tsv"),
    }
    given = [f"{name}={path}" for name, path in tables.items()]
    found = run_json("trend", "w0", "w1", "--db", study, "--asn", *given)
    has_any = [[row["in_common"] > 0 for row in found["by_as"][asn]["surveys"]] for asn in ("64600", "64999")]
    assert has_any == [[True, False], [False, True]]
    digests = [point["as_table_digest"] for point in found["surveys"]]
    assert len(set(digests)) == 2 and digests[1] == api.pools(study, tables, survey="w1").data["owners"]["table_digest"]
    assert api.compare("w0", "w1", study, tables).data["by_as"]["64600"]["stayed"] == 0
    assert "w2' has no AS table" in refusal("trend", "--db", study, "--asn", *given)
    rows = api.table("history", study, asn=[given[1], tables["w0"]]).filter(asn=64999)
    assert set(rows["survey"]) == {"w1"}


def test_a_notice_for_each_network(study, tmp_path):
    options = ["--survey", "w0", "--db", study, "--asn", saved(tmp_path, TABLE), "-o", folder := tmp_path / "notices"]
    run("export", "resolvers", *options, "--split-by", "asn")
    files = {path.name: list(csv.DictReader(path.read_text().splitlines())) for path in folder.iterdir()}
    assert set(files) == {"AS64600.csv", "AS64601.csv", "unrouted.csv"}
    assert sorted(row["address"] for rows in files.values() for row in rows) == sorted(open_in(0, "north"))
    assert {(row["as_name"], row["survey"]) for row in files["AS64601.csv"]} == {("'=TWO", "w0")}
    for row in files["AS64600.csv"]:
        assert row["reply_source"] == ("127.40.255.1" if row["kind"] == "transparent_forwarder" else row["address"])
        replied = sql(study, "SELECT time FROM replies WHERE target = ?", int(IPv4Address(row["address"])))
        assert min(abs(time - float(row["time"])) for (time,) in replied) < 0.002
    assert "give --asn" in refusal("export", "resolvers", "--db", study, "-o", folder, "--split-by", "country")
