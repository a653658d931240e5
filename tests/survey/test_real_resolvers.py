"""A survey of Unbound, BIND, Knot Resolver, PowerDNS Recursor and dnsmasq."""

from dataclasses import replace

import pytest

from dnsurvey.lab.layout import PROBE_SERVER, REAL_RESOLVERS
from dnsurvey.lab.real.resolvers import CAST, UNBOUND_POOL, RealResolver
from dnsurvey.lab.simulated.root_and_tlds import serve_hierarchy
from support.commands import exported, run_json
from support.real_survey import all_running, serving, survey

WIDE_POOL = tuple(f"127.0.9.{host}" for host in range(1, 61))


@pytest.mark.slow
def test_kinds_egress_and_pools_with_one_arrival_a_step(network, tmp_path, db):
    serve_hierarchy(network, {"probe.example": PROBE_SERVER})
    cast = [*list(CAST.values())[:6], RealResolver("unbound", "127.0.2.7", WIDE_POOL, "use-caps-for-id: yes")]
    cast.append(replace(CAST["dnsmasq"], address="127.0.2.8", upstreams=["127.0.2.7"]))
    with serving(db), all_running(tmp_path, cast):
        survey(db, REAL_RESOLVERS, len(cast))

    found = {row["address"]: row for row in exported("resolvers", db)}
    assert set(found) == {resolver.address for resolver in cast}
    for address in ("127.0.2.1", "127.0.2.3", "127.0.2.4", "127.0.2.5"):
        assert (found[address]["kind"], found[address]["egress"]) == ("resolver", [address])
    assert (found["127.0.2.6"]["kind"], found["127.0.2.6"]["egress"]) == ("forwarder", ["127.0.2.1"])
    for address, pool in (("127.0.2.2", UNBOUND_POOL), ("127.0.2.7", WIDE_POOL), ("127.0.2.8", WIDE_POOL)):
        assert found[address]["kind"] == "forwarder" and set() < set(found[address]["egress"]) <= set(pool)

    arrivals, pools = exported("arrivals", db), {}
    for address, row in found.items():
        own = [arrival for arrival in arrivals if arrival["target"] == address]
        assert [arrival["step"] for arrival in own] == list(range(min(row["chain_length"], 7) + 1))
        assert list(dict.fromkeys(arrival["source"] for arrival in own)) == row["egress"]
        if row["pooled"]:
            pools.setdefault(row["egress"][0], set()).update(row["egress"])
    assert pools and pools == {row["first"]: set(row["members"]) for row in exported("pools", db)}
    assert {arrival["source"] for arrival in arrivals if arrival["cookie"]} == {"127.0.2.3"}
    assert not any(arrival["outcome"] == "no_such_name" for arrival in arrivals)
    assert run_json("pools", "--db", db)["features"]["mixed_case"] > 0
