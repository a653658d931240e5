"""Surveys and profiles of real programs that push back. Each case runs in a process and a namespace of its own:

    python -m support.limits CASE FOLDER

Half of the forwarders ask a plain Unbound, and the others a limited upstream, which is a pool of two where it can be.
"""

import sys

from dnsurvey.lab.machine.namespace import enter_namespace, ways_out

if __name__ == "__main__" and (not enter_namespace() or ways_out()):
    sys.exit("no private network namespace")

import contextlib
import json
import subprocess
import time
from functools import partial
from pathlib import Path

from dnsurvey.lab.layout import PROBE_SERVER
from dnsurvey.lab.machine.programs import installed, wait_until
from dnsurvey.lab.real.resolvers import RealResolver

from .commands import exported, run_json, saved, sql
from .forked import forked
from .network import dropping
from .profiles import profile, profile_server, signed_root
from .real_survey import all_running

PLAIN, LIMITED, FRONT, POOL = "127.0.2.1", "127.0.2.2", "127.0.2.3", ["127.0.3.1", "127.0.3.2"]


def forwarders(addresses, upstream, settings="dns-forward-max=1000"):
    lines = "".join(f"address replace {address}/32 dev lo\n" for address in addresses)
    subprocess.run([installed("ip"), "-batch", "-"], input=lines, text=True, check=True)
    more = "".join(f"listen-address={address}\n" for address in addresses[1:])
    return RealResolver("dnsmasq", addresses[0], settings=more + settings, upstreams=[upstream])


def limited(program, settings):
    return [RealResolver(program, LIMITED, POOL if program == "unbound" else (), settings)]


def behind_dnsdist(rule):
    return [*limited("unbound", ""), RealResolver("dnsdist", FRONT, settings=rule, upstreams=[LIMITED])]


@contextlib.contextmanager
def study(folder, upstream, count, spacing=1, **options):
    """Gives the database, and the forwarders that are behind the limited upstream and behind the plain one."""
    every = [f"127.16.{n // 256}.{n % 256}" for n in range(1, spacing * count + 1, spacing)]
    sides = every[::2], every[1::2]
    cast = [RealResolver("unbound", PLAIN), *upstream, forwarders(sides[0], upstream[-1].address, **options)]
    cast.append(forwarders(sides[1], PLAIN))
    with signed_root(), profile_server(db := folder / "study.db"), all_running(folder, cast):
        yield db, *sides


def scanning(db, *options):
    return ["scan", *options, "--zone", "probe.example", "--allow-reserved", "--db", db]


def findings(db, truth, began):
    time.sleep(0.5)  # for the probe server's last rows
    found = run_json("pools", "--db", db, "--survey", "latest")
    keys = {key: found[key] for key in ("open_resolvers", "pooled_share", "recall", "cautions")}
    return keys | {
        "truth": truth,
        "has_pool": bool(sql(db, "SELECT 1 FROM arrivals WHERE source = ? LIMIT 1", POOL[0])),
        "seconds": round(time.monotonic() - began),
        "counters": found["scans"][0]["counters"],
    }


def of_a_list(upstream, folder, count=600, rate=200, more=(), fault=None, **options):
    with study(folder, upstream, count, **options) as (db, *sides), contextlib.ExitStack() as stack:
        targets, began = saved(folder, "\n".join(sides[0] + sides[1])), time.monotonic()
        scan = stack.enter_context(forked(scanning(db, targets, "--rate", rate, *more), errors=folder / "scan.log"))
        if fault:
            assert wait_until(lambda: sql(db, "SELECT count(*) FROM replies")[0][0] > count / 8, 60)
            with dropping(fault[0]):
                time.sleep(fault[1])
        scan.join(550)
        assert scan.exitcode == 0
        return findings(db, count, began)


def of_a_range(prefix, count, spacing, rate, fault, folder, upstream=None):
    faulty = dropping(f"ip daddr {prefix} {fault}") if fault else contextlib.nullcontext()
    with study(folder, upstream or limited("unbound", ""), count, spacing) as (db, *_), faulty:
        began = time.monotonic()
        run_json(*scanning(db, prefix, "--rate", rate, "--seed", 1))
        return findings(db, count, began)


def of_found(upstream, folder):
    """The second survey is at a rate that only the plain upstream bears."""
    with study(folder, upstream, 1200) as (db, behind, plain):
        run_json(*scanning(db, saved(folder, "\n".join(behind + plain)), "--rate", 120, "--cooldown", 1))
        began, started = time.monotonic(), time.time()
        run_json(*scanning(db, "--again", "found", "--rate", 400))
        answered = {row["target"]: row["time"] - started for row in exported("replies", db) if row["time"] > started}
        return findings(db, 1200, began) | {"plain_seconds": sorted(answered.get(a, 999) for a in plain)[-10]}


def of_a_profile(upstream, folder, count=800):
    with study(folder, upstream, count) as (db, behind, _):
        run_json(*scanning(db, saved(folder, "\n".join(behind)), "--rate", 15 * count // 200, "--cooldown", 1))
        began, summary = time.monotonic(), profile(db)
        time.sleep(0.5)
        rows = exported("resolvers", db)
    traits = ("validates", "tcp_fallback", "reaches_ipv6", "minimises")
    verdicts = {trait: [sum(row[trait] is value for row in rows) for value in (True, False, None)] for trait in traits}
    return {"verdicts": verdicts, "truth": len(behind), "seconds": round(time.monotonic() - began), **summary}


def after(first, last, share):
    return f"udp dport 53 numgen inc mod 1000000000 {first}-{last} numgen inc mod 10 <= {share - 1}"


DROP_20 = behind_dnsdist("addAction(MaxQPSIPRule(20), DropAction())")
SHUNNED = f"ip saddr {LIMITED} ip daddr {PROBE_SERVER}"
DYNAMIC = "local b = dynBlockRulesGroup() b:setQueryRate(20, 2, 'fast', 30) function maintenance() b:apply() end"
KNOT_RULE = "local t, n = 0, 0 policy.add(function() if os.time() > t then t, n = os.time(), 0 end n = n + 1 "
KNOT_RULE += "if n > 20 then return policy.REFUSE end end)"

# One of each kind, short enough for every run of the tests.
USUAL = {
    "dnsdist-drops": partial(of_a_list, DROP_20),
    "unbound-ratelimit-measured": partial(of_a_list, limited("unbound", "ratelimit: 50"), more=["--no-recheck"]),
    "powerdns-shuns-briefly": partial(
        of_a_list, limited("pdns_recursor", "server-down-throttle-time=15"), count=400, rate=50, fault=(SHUNNED, 5)
    ),
    "profile-unbound-ratelimit-few": partial(of_a_profile, limited("unbound", "ratelimit: 100"), count=200),
}
CASES = USUAL | {
    "dnsdist-refuses": partial(of_a_list, behind_dnsdist("addAction(MaxQPSIPRule(20), RCodeAction(5))")),
    "unbound-ratelimit": partial(of_a_list, limited("unbound", "ratelimit: 50")),
    "powerdns-shuns": partial(of_a_list, limited("pdns_recursor", ""), count=800, rate=20, fault=(SHUNNED, 10)),
    "most-probes-lost": partial(of_a_range, "127.16.0.0/17", 433, 75, 1640, after(11_000, 21_000, 8)),
    "short-outage": partial(of_a_range, "127.16.0.0/14", 131, 499, 4000, after(120_000, 132_000, 10)),
    "profile-unbound-ratelimit": partial(of_a_profile, limited("unbound", "ratelimit: 100")),
    "dnsdist-truncates": partial(of_a_list, behind_dnsdist("addAction(MaxQPSIPRule(20), TCAction())")),
    "dnsdist-blocks": partial(of_a_list, behind_dnsdist(DYNAMIC)),
    "dnsdist-blocks-in-a-range": partial(
        of_a_range, "127.16.0.0/16", 600, 109, 6000, None, upstream=behind_dnsdist(DYNAMIC)
    ),
    "unbound-ip-ratelimit": partial(of_a_list, limited("unbound", "ip-ratelimit: 20")),
    "unbound-backoff": partial(of_a_list, limited("unbound", "ratelimit: 50\nratelimit-backoff: yes")),
    "unbound-few-queries": partial(of_a_list, limited("unbound", "num-queries-per-thread: 1"), rate=5000),
    "bind-rate-limit": partial(of_a_list, limited("named", "rate-limit { all-per-second 20; };")),
    "bind-fetches": partial(of_a_list, limited("named", "fetches-per-zone 4; recursive-clients 10;"), rate=5000),
    "knot-policy": partial(of_a_list, limited("kresd", KNOT_RULE)),
    "powerdns-few-threads": partial(of_a_list, limited("pdns_recursor", "max-mthreads=2"), rate=5000),
    "dnsmasq-forward-max": partial(of_a_list, DROP_20, settings="dns-forward-max=50"),
    "again-found": partial(of_found, behind_dnsdist("addAction(MaxQPSIPRule(70), DropAction())")),
    "profile-dnsdist-servfail": partial(of_a_profile, behind_dnsdist("addAction(MaxQPSIPRule(70), RCodeAction(2))")),
}

if __name__ == "__main__":
    print(json.dumps(CASES[sys.argv[1]](Path(sys.argv[2]).absolute())))
