"""Two surveys of the lab, a week apart."""

import pytest

from dnsurvey import api
from dnsurvey.lab.survey.churn import next_week, true_comparison
from dnsurvey.lab.survey.population import make_population
from support.commands import refusal, run, run_json, saved
from support.survey import Survey

pytestmark = pytest.mark.slow

RANGE = "127.16.0.0/17"
OLD = make_population(400, 1, ipv6=False)
NEW = next_week(OLD, 1)


def surveyed(db, name, hosts, **options):
    survey = Survey(db, targets=RANGE, survey=name, **options)
    targets = survey.meet(hosts)
    survey.save()
    return targets, [host for host in hosts if host.address in targets]


@pytest.mark.parametrize("case", [pytest.param("whole", marks=pytest.mark.soak), "blocklists", "samples"])
def test_the_comparison_equals_the_truth(tmp_path, db, case):
    options = {
        "whole": [{}, {}],
        "blocklists": [{"blocklists": [saved(tmp_path, f"127.16.{n}.0/19", str(n))]} for n in (0, 64)],
        "samples": [{"max_targets": "70%", "seed": 1}, {"shard": "1/2", "seed": 2}],
    }[case]
    (before, old), (after, new) = surveyed(db, "old", OLD, **options[0]), surveyed(db, "new", NEW, **options[1])
    both = before & after
    table = saved(
        tmp_path,
        "127.0.0.0\t127.255.255.255\t64512\tXA\tOUTER\n127.16.32.0\t127.16.47.255\t64999\tXZ\tINNER\n",
        "asn.tsv",
    )
    named = ["--asn", table, "--operators", f"public={saved(tmp_path, '127.40.0.0/15')}"]
    found, true = run_json("compare", "old", "latest", "--db", db, *named), true_comparison(old, new, both.__contains__)
    assert {key: found[key] for key in true} == true and true["changed_kind"] and true["appeared"] and true["gone"]
    assert bool(true["not_compared"]) == (case != "whole")
    assert found["kind_changes"]["forwarder"]["resolver"] == true["changed_kind"]

    def is_inner(host):
        return 32 <= int(host.address.split(".")[2]) < 48

    def is_dependent(host):
        return host.askers[0].startswith(("127.40.", "127.41."))

    groups = [
        (found["by_as"]["64999"], is_inner),
        (found["by_country"]["XZ"], is_inner),
        (found["by_operator"]["public"], is_dependent),
    ]
    for number, (group, belongs) in enumerate([*groups, (None, lambda _: True)]):
        members = [[host for host in hosts if belongs(host) and host.address in both] for hosts in (old, new)]
        if group:
            expected = true_comparison(*members)
            assert all(group[key] == expected[key] for key in ("stayed", "appeared", "gone", "changed_kind"))
        for when, hosts in zip(("old", "new"), members, strict=True) if number != 1 else ():
            surveyed(alone := tmp_path / f"{number}{when}.db", when, hosts)
            pools = api.pools(alone).data
            assert (group or found)[when]["pools"] == pools["pools"]
            if group:
                assert group[when]["one_challenge"] == {s: pools["chain_cdf"][s][0] for s in ("basic", "/24", "/16")}
            else:
                assert all(found[when][key] == pools[key] for key in ("chain_cdf", "rdns_addresses", "pooled_share"))
    assert found["pools"]["stayed"] + found["pools"]["gone"] == found["old"]["pools"]
    assert "AS64999 INNER" in run("compare", "old", "new", "--db", db, *named, "--figure", tmp_path / "f.svg").stdout


def test_empty_and_mistaken_comparisons(db):
    surveyed(db, "old", OLD[:20])
    surveyed(db, "new", [])
    assert api.compare("old", "new", db).data["gone"] == api.compare("new", "old", db).data["appeared"] == 20
    assert "backwards" in run("compare", "new", "old", "--db", db).stdout
    assert "both are survey new" in refusal("compare", "new", "latest", "--db", db)
