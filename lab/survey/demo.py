"""The demo's study: a sample, a survey through a fault, a profile, a second survey, and real programs."""

import logging
import math
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import Select, select

from ...analysis.profile.verdicts import TRAITS
from ...analysis.views.sections import percent
from ...db.probed import ScanOrder
from ...db.scans import journal_of
from ...db.schema.runs import runs
from ...db.schema.scans import pauses, scans, stretches
from ...db.store import Database
from ...db.surveys import named_survey
from ...protocol.addresses import to_number
from ..checks import Check, Part, command, compared, exported, one_by_one, result, started
from ..internet import Internet
from ..layout import BOGUS_ZONE, PROBE_ZONE, REAL_RESOLVERS, SIMULATED_RESOLVERS
from ..machine.programs import wait_until
from .churn import next_week, true_comparison
from .population import OPEN, Host, true_exposure, true_pools, true_summary

log = logging.getLogger(__name__)

SAMPLE, FIRST, SECOND = "sample", "week-1", "week-2"
RATE = 6000
LIMIT = 14  # questions a second, so that even the sample passes it
OUTAGE_AT = 2000  # targets; early, so that there is little to repeat
LONGEST_OUTAGE = 6
PROFILED = 400
# What a row says, and the truth. A reply is made to stay 32 bytes short of its limit.
_EXTRAS: dict[str, tuple[Callable[[dict[str, Any]], object], Callable[[Host], object]]] = {
    "software": (lambda row: (row["version_text"], row["software"]), lambda host: host.claim),
    "serving ANY": (lambda row: row["serves_any"], lambda host: host.serves_any),
    "their largest answer": (
        lambda row: row["largest_answer"],
        lambda host: host.udp_limit - 32 if "tcp_fallback" in host.traits else None,
    ),
}


def study(lab: Internet, analyse: Executor) -> Iterator[Future[list[Part]]]:
    """Each step is analysed while the next one sends."""
    log.info("scanning a tenth of the lab, and then all of it, with the probe server killed in mid-scan")
    lab.simulated.limit = LIMIT
    _scan(lab, SAMPLE, "--sample", "10%")
    yield analyse.submit(_sample, lab)
    lab.simulated.limit = math.inf  # to keep the rest short
    lab.simulated.sent.clear()
    _scan(lab, FIRST, with_outage=True)
    yield analyse.submit(list, _survey(lab, +lab.simulated.sent))
    log.info("profiling some of the open resolvers, and scanning the lab again a week later")
    options = ["--survey", FIRST, "--max-targets", PROFILED, "--seed", lab.layout.seed, "--rate", RATE / 4]
    options += ["--software", "--amplification"]
    result(lab, "profile", "--zone", PROBE_ZONE, "--bogus-zone", BOGUS_ZONE, "--allow-reserved", *options)
    yield analyse.submit(_profile, lab)
    lab.simulated.become(later := next_week(lab.hosts, lab.layout.seed))
    _scan(lab, SECOND)
    yield analyse.submit(_change, lab, later)
    if lab.real:
        yield analyse.submit(_real_programs, lab)


def _scan(lab: Internet, survey: str, *options: object, with_outage: bool = False) -> None:
    arguments = [*lab.scan_arguments(SIMULATED_RESOLVERS), "--survey", survey, "--rate", RATE, "--cooldown", 120]
    ours = scans.c.survey == survey
    with started(lab, *arguments, "--seed", lab.layout.seed, *options) as scan, Database(lab.db) as database:

        def has(rows: Select[Any]) -> bool:
            with database.read() as connection:
                return scan.poll() is not None or connection.execute(rows.where(ours)).first() is not None

        if with_outage:
            wait_until(
                lambda: has(
                    select(stretches).select_from(stretches.join(runs).join(scans)).where(stretches.c.stop > OUTAGE_AT)
                ),
                60,
            )
            lab.probe_server.close()
            wait_until(lambda: has(select(pauses).select_from(pauses.join(runs).join(scans))), LONGEST_OUTAGE)
            lab.probe_server.start(lab.db)
        # How long the simulated hosts need depends on the machine, so the lab ends the wait for replies.
        wait_until(lambda: has(select(scans).where(scans.c.position >= scans.c.size)) and lab.network.idle, 120)
        time.sleep(0.5)
        scan.send_signal(signal.SIGTERM)


def _times_probed(lab: Internet, survey: str) -> list[int]:
    """For each host. It is more than once where the scan went back."""
    with Database(lab.db) as database, database.read() as connection:
        (scan,) = named_survey(connection, survey).scans
        order, sent = ScanOrder(connection, scan).permutation, journal_of(connection, stretches, scan.id)
    positions = order.positions(np.array([to_number(host.address) for host in lab.hosts], np.uint32))
    return [sum(row.start <= position < row.stop for row in sent) for position in positions.tolist()]


def _sample(lab: Internet) -> list[Part]:
    found, probed = result(lab, "pools", "--survey", SAMPLE), _times_probed(lab, SAMPLE)
    met = sum(host.role in OPEN for host, times in zip(lab.hosts, probed, strict=True) if times)
    estimate = "{value:,} ({low:,} to {high:,})".format(**found["estimate"]["open_resolvers"])
    recall = found["recall"] and found["recall"]["value"]
    limited = f"one upstream limits its rate; with rechecks, recall is {percent(recall)}"
    return [
        Part(
            "Sample",
            f"a tenth of the range suggests {estimate} open resolvers",
            [*compared(found, {"open_resolvers": met})],
        ),
        Part("Rechecks", limited, [Check("recall", recall, 1, recall == 1)]),
    ]


def _survey(lab: Internet, sent: Counter[str]) -> Iterator[Part]:
    found, truth = result(lab, "pools", "--survey", FIRST), true_summary(lab.hosts)
    del truth["replies"]["duplicate"]  # which depends on who was probed again, and is checked host by host below
    harm = {key: truth.pop(key) for key in ("amplification", "manipulation")} | {"exposure": true_exposure(lab.hosts)}
    gap = found["losses"]["server_gap_seconds"]
    resolvers = {row["address"]: (row["kind"], row["egress"]) for row in exported(lab, "resolvers", "--survey", FIRST)}
    true_resolvers = {host.address: (host.role, host.egress) for host in lab.hosts if host.role in OPEN}
    checks = [*compared(found, truth), Check("seconds of sending with no probe server", gap, "some", gap > 0)]
    checks.append(one_by_one("resolvers right in kind and chain", resolvers, true_resolvers))
    finding = f"{found['open_resolvers']:,} open resolvers, served by {found['rdns_addresses']:,} recursive servers"
    yield Part("Survey", finding, checks)
    packets = {row["address"]: row["reply_packets"] for row in exported(lab, "responders", "--survey", FIRST)}
    checks = [*compared(found, harm), one_by_one("targets right in their reply packets", packets, sent)]
    false, behind = found["manipulation"], found["exposure"]["open_resolvers_behind"]
    finding = (
        f"{false['changed']} liars, {false['conflicting']} injectors, {found['amplification']['repeaters']} repeaters"
    )
    yield Part("Exposure", f"{finding}; {behind} behind weak ports", checks)
    pools = {row["first"]: set(row["members"]) for row in exported(lab, "pools", "--survey", FIRST)}
    finding = f"{percent(found['pooled_share'])} ask through a pool: several addresses that share a look-up"
    yield Part("Pools", finding, [one_by_one("pools right in every member", pools, true_pools(lab.hosts))])


def _profile(lab: Internet) -> list[Part]:
    time.sleep(0.5)  # for the probe server to store its last rows
    rows = [row for row in exported(lab, "resolvers", "--survey", FIRST) if row["validates_reason"] != "not profiled"]
    hosts = {host.address: host for host in lab.hosts}
    wanted = min(PROFILED, sum(host.role in OPEN and host.habit != "repeats" for host in lab.hosts))
    checks = [Check("resolvers asked", len(rows), wanted, len(rows) == wanted)]
    for name, (found, true) in _EXTRAS.items():
        pair = (
            {row["address"]: found(row) for row in rows},
            {row["address"]: true(hosts[row["address"]]) for row in rows},
        )
        checks.append(one_by_one(f"resolvers right in {name}", *pair))
    for trait in TRAITS:
        is_testable = lab.has_ipv6 or trait != "reaches_ipv6"
        true = {row["address"]: trait in hosts[row["address"]].traits if is_testable else None for row in rows}
        checks.append(one_by_one(f"resolvers right in {trait}", {row["address"]: row[trait] for row in rows}, true))
    tcp, dnssec = (
        f"{sum(bool(row[trait]) for row in rows) / len(rows):.0%}" for trait in ("tcp_fallback", "validates")
    )
    return [Part("Profile", f"of {len(rows):,} asked, {tcp} fall back to TCP and {dnssec} validate DNSSEC", checks)]


def _change(lab: Internet, later: list[Host]) -> list[Part]:
    found = result(lab, "compare", FIRST, SECOND)
    finding = "{stayed:,} stayed, {appeared:,} appeared and {gone:,} went".format(**found)
    true, series = true_comparison(lab.hosts, later), result(lab, "trend", FIRST, SECOND)["surveys"][-1]
    checks = [*compared(found, true), *compared(series, {"survivors": true["stayed"], "gone": true["gone"]}, "trend")]
    return [Part("A week later", finding, checks)]


def _real_programs(lab: Internet) -> list[Part]:
    """In a database of their own, so that the study's figures are the simulated hosts' alone."""
    db = lab.folder / "real-programs.db"
    remove_database(db)
    lab.probe_server.close()
    lab.probe_server.start(db)
    command(lab, *lab.scan_arguments(REAL_RESOLVERS, db), "--cooldown", 2)
    found, checks = {row["address"]: row for row in exported(lab, "resolvers", "--db", db)}, []
    for name, resolver in lab.real.items():
        row = found.get(resolver.address, {"kind": "missing", "egress": []})
        kind = "resolver" if resolver.address in resolver.sources else "forwarder"
        same = row["kind"] == kind and set() < set(row["egress"]) <= set(resolver.sources)
        among = f"some of {len(resolver.sources)}" if len(resolver.sources) > 1 else resolver.sources[0]
        checks.append(Check(name, f"{row['kind']} via {' '.join(row['egress'])}", f"{kind} via {among}", same))
    return [Part("Real programs", f"{len(found)} set-ups of real resolvers, in a survey of their own", checks)]


def remove_database(db: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        Path(f"{db}{suffix}").unlink(missing_ok=True)
