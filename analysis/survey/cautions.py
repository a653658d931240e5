"""The losses in a survey, and the reasons to doubt its figures, in words."""

from collections import Counter
from collections.abc import Iterator

from ...db.scans import pauses_text
from ..views.sections import counted, finding
from .pools import Pools

_NOTABLE_LOSS = 0.01
_LOSSES = {
    "incomplete_chains": "chains were begun but not finished, or lack a step in the log",
    "chains_without_answer": "whole chains belong to targets that did not return the final answer",
    "resolvers_without_chain": "open resolvers have no whole chain in the log, and are left out of the shares",
    "foreign_steps": "queries had names of no scan in this database, as doctor's do, and were left out",
    "late_steps": "queries repeated a probe name long after its scan, and were left out",
}
_DROPS = {
    "clock_steps": "clock steps may have cut or split the chains then under way",
    "send_failures": "sends failed",
    "kernel_drops": "incoming packets were dropped by the kernel",
    "rows_dropped": "rows were dropped because the database could not take them",
    "writer_errors": "attempts to store failed with an unexpected error",
    "tcp_evicted": "TCP connections were closed to make room",
    "unread_blocklist_lines": "blocklist lines could not be read on a reload",
}


def doubts_about_the_count(result: Pools) -> Iterator[str]:
    if result.suspect_subnets:
        yield finding(
            f"Nearly every address answers in {counted(result.suspect_subnets, '/24')}, which looks like interception. "
            f"Without those there are {result.open_resolvers - result.in_suspect_subnets:,} open resolvers.",
            "Probably one device in front of such a block of 256 addresses answers for all of them.",
        )
    if any(result.unconfirmed.values()):
        yield (
            f"Not counted: {sum(result.unconfirmed.values()):,} more targets resolved the name, but their reply was "
            f"truncated ({result.unconfirmed['truncated']:,}) or held no address ({result.unconfirmed['empty']:,})."
        )
    lost = (
        result.losses["incomplete_chains"] + result.losses["chains_without_answer"] - sum(result.unconfirmed.values())
    )
    if lost > _NOTABLE_LOSS * result.open_resolvers:
        yield f"Caution: {lost:,} more probes reached the server but brought no answer back. The count may be too low."
    if doubted := sum(scan.counters.get("unconfirmed_targets", 0) for scan in result.scans):
        yield f"Caution: {doubted:,} targets were probed while the path may have been broken. The count may be too low."
    if gap := result.losses["server_gap_seconds"]:
        repeated = sum(pause.repeated for scan in result.scans for pause in scan.pauses)
        effect = f"It noticed, and probed {repeated:,} targets again." if repeated else "The count may be too low."
        yield f"Caution: the scan sent for {gap:,g} s while no probe server ran. {effect}"


def cautions(result: Pools) -> Iterator[str]:
    if any(scan.allow_reserved for scan in result.scans):
        yield "Lab or private-network result: special-purpose addresses were scanned with --allow-reserved."
    if not result.scans or not result.servers:
        missing = "scan" if not result.scans else "log of the probe server"
        yield f"This database holds no {missing}. Join the scanner's and the server's with `dnsurvey merge`."
    yield from _scan_cautions(result)
    for who, records in (("Scanner", result.scans), ("Probe server", result.servers)):
        totals = sum((Counter(record.counters) for record in records), Counter())
        yield from (f"{who}: {totals[name]:,} {text}." for name, text in _DROPS.items() if totals[name])
    if unclosed := sum(not server.closed for server in result.servers):
        yield f"Probe server runs that go on or were killed: {unclosed:,}. Each may lack its last second."
    yield from (f"{result.losses[name]:,} {text}." for name, text in _LOSSES.items() if result.losses.get(name))
    if (
        result.owners
        and (version := result.owners.table_lacks)
        and (version == 4 or result.owners.rdns_addresses.unrouted)
    ):
        yield f"The AS table has no IPv{version} rows, so any such address is among the unrouted."
    if result.several_chains:
        yield f"{result.several_chains:,} open resolvers finished several chains; the shares use one, drawn by lot."
    if bad := result.arrivals.get("forged", 0) + result.arrivals.get("expired", 0):
        yield f"{bad:,} queries had forged or expired challenge names, and were left out."
    if result.whole_chains and None in result.chain_cdf["basic"]:
        yield "The server cut chains short of seven challenges, so longer lengths are unmeasured."


def _scan_cautions(result: Pools) -> Iterator[str]:
    for scan in result.scans:
        if scan.done < scan.targets:
            yield f"Scan {scan.id} is unfinished: {scan.done:,} of {scan.targets:,} targets."
        if scan.pauses:
            yield f"Scan {scan.id} {pauses_text(scan.pauses)}."
        if scan.unclosed_runs:
            yield f"Scan {scan.id} is live or was killed; a reply slower than half a second at a kill is lost."
    sharded = [scan for scan in result.scans if not scan.shard.endswith("/1")]
    for seed, shards in sorted({(scan.seed, int(scan.shard.partition("/")[2])) for scan in sharded}):
        group = [scan for scan in sharded if scan.seed == seed and scan.shard.endswith(f"/{shards}")]
        if (present := len({scan.shard for scan in group})) < shards:
            yield f"Only {present} of the {shards} shards with seed {seed} are here."
        if len({scan.allowed_digest for scan in group}) > 1:
            yield f"The shards with seed {seed} had different targets or blocklists, so they overlap and leave gaps."
    if len(result.scans) > 1:
        yield f"{len(result.scans)} scans are combined: an address counts once, as of the latest in which it was open."
    if result.erased:
        yield str(result.erased)
