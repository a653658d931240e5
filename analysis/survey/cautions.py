"""The reasons to doubt a survey's figures. docs/study.md lists their kinds."""

from collections import Counter
from collections.abc import Iterator, Sequence

from ..views.cautions import Caution
from ..views.sections import counted
from .interception import Interception
from .provenance import Provenance, ScanRecord
from .recall import recall_cautions
from .result import SurveyResult

NOTABLE_LOSS = 0.01  # of the open resolvers
FEW = 4

_FAULTS = {
    "clock_steps": "clock steps may have cut, split or joined the chains then under way",
    "send_failures": "sends failed",
    "kernel_drops": "incoming packets were dropped by the kernel",
    "rows_dropped": "rows were dropped because the database could not take them",
    "writer_errors": "attempts to store failed with an unexpected error",
    "tcp_evicted": "TCP connections were closed to make room",
    "unread_blocklist_lines": "blocklist lines could not be read on a reload",
}


def survey_cautions(result: SurveyResult) -> Iterator[Caution]:
    yield from intercepted_scans(result.interception, result.provenance)
    yield from (reuse_caution(survey.name) for survey in result.surveys if survey.is_reused)
    yield from recall_cautions(result.recall)
    yield from _about_the_count(result)
    yield from collection_cautions(result.provenance, result.resolvers.count)
    yield from range_cautions(result.provenance.scans)
    yield from _about_the_shares(result)


def reuse_caution(survey: str) -> Caution:
    return Caution(
        "reused_survey",
        f"The name {survey} was given to a later look too, so its count is of all that was open at either time. "
        "`dnsurvey status` lists its scans, and `pools --scan` shows them apart.",
    )


def intercepted_scans(interception: Interception, provenance: Provenance) -> Iterator[Caution]:
    for scan in provenance.scans:
        if scan.id in interception.scans or scan.counters.get("intercepted"):
            yield Caution(
                "intercepted_scanner",
                f"Most probes of scan {scan.id} were answered, wherever they went. The scanner's own network seems to "
                "intercept port 53, so the count and any estimate say nothing of the targets. Scan from elsewhere.",
            )


def _about_the_count(result: SurveyResult) -> Iterator[Caution]:
    count, unconfirmed, lost = result.resolvers.count, result.resolvers.unconfirmed, result.accounts.lost_answers
    if subnets := result.interception.suspect_subnets:
        yield Caution(
            "intercepted_subnets",
            f"Nearly every address answers in {counted(subnets, '/24')}, which looks like interception. "
            f"Without those there are {count - result.interception.in_suspect_subnets:,} open resolvers.",
        )
    if any(unconfirmed.values()):
        yield Caution(
            "unconfirmed_resolvers",
            f"Not counted: {sum(unconfirmed.values()):,} more targets resolved the name, but their reply was "
            f"truncated ({unconfirmed['truncated']:,}) or held no address ({unconfirmed['empty']:,}).",
        )
    if lost > NOTABLE_LOSS * count:
        yield Caution(
            "lost_answers",
            f"{lost:,} more probes reached the server but brought no answer back. The count may be too low.",
        )


def collection_cautions(provenance: Provenance, open_resolvers: int) -> Iterator[Caution]:
    """What went wrong at the scanner or the probe server, which bears on any figure from these scans."""
    scans = provenance.scans
    if not scans or not provenance.servers:
        missing = "scan" if not scans else "log of the probe server"
        yield Caution(
            "missing_log",
            f"This database holds no {missing}. Join the scanner's and the server's with `dnsurvey merge`.",
        )
    if provenance.has_lost_rows:
        yield Caution("erased", f"{provenance.erased} The figures are of the rest, and may differ from earlier ones.")
    if provenance.forged_challenges > NOTABLE_LOSS * open_resolvers:
        yield Caution(
            "forged_challenges",
            f"{provenance.forged_challenges:,} challenges were refused as forged, so the count may be too low. "
            "Several probe servers must share one --key; `dnsurvey doctor` checks that.",
        )
    for scan in scans:
        if scan.unrecorded_skips:
            yield Caution(
                "unrecorded_skips",
                f"Release 1.0.0 skipped {scan.unrecorded_skips:,} targets of scan {scan.id} after an opt-out, and did "
                "not record which. A silent address there may never have been probed.",
            )
    if doubted := sum(scan.counters.get("unconfirmed_targets", 0) for scan in scans):
        yield Caution(
            "broken_path",
            f"{doubted:,} targets were probed while the path may have been broken. The count may be too low.",
        )
    if gap := provenance.server_gap_seconds:
        repeated = sum(pause.repeated for scan in scans for pause in scan.pauses)
        effect = f"It noticed, and probed {repeated:,} targets again." if repeated else "The count may be too low."
        yield Caution("server_gap", f"The scan sent for {gap:,g} s while no probe server ran. {effect}")
    for scan in (scan for scan in scans if scan.unclosed_runs):
        yield Caution(
            "unclosed_scan",
            f"Scan {scan.id} is live or was killed; a reply slower than half a second at a kill is lost.",
        )
    if killed := provenance.killed_servers:
        yield Caution(
            "unclosed_server",
            f"The log of {counted(killed, 'probe server run')} breaks off during the scan, as after a kill, and may "
            "lack its last second.",
        )
    of_scanner = sum((Counter(scan.counters) for scan in scans), Counter())
    for who, totals in (("Scanner", of_scanner), ("Probe server", Counter(provenance.server_faults))):
        yield from (Caution(name, f"{who}: {totals[name]:,} {text}.") for name, text in _FAULTS.items() if totals[name])


def range_cautions(scans: Sequence[ScanRecord]) -> Iterator[Caution]:
    for scan in (scan for scan in scans if scan.done < scan.targets):
        yield Caution("unfinished_scan", f"Scan {scan.id} is unfinished: {scan.done:,} of {scan.targets:,} targets.")
    sharded = [scan for scan in scans if not scan.shard.endswith("/1")]
    for seed, shards in sorted({(scan.seed, int(scan.shard.partition("/")[2])) for scan in sharded}):
        group = [scan for scan in sharded if scan.seed == seed and scan.shard.endswith(f"/{shards}")]
        if (present := len({scan.shard for scan in group})) < shards:
            yield Caution("missing_shards", f"Only {present} of the {shards} shards with seed {seed} are here.")
        if len({scan.allowed_digest for scan in group}) > 1:
            yield Caution(
                "mismatched_shards",
                f"The shards with seed {seed} had different targets or blocklists, so they overlap and leave gaps.",
            )


def _about_the_shares(result: SurveyResult) -> Iterator[Caution]:
    if without_chain := result.accounts.losses.resolvers_without_chain:
        yield Caution(
            "missing_chains",
            f"{without_chain:,} open resolvers have no whole chain in the log, and are left out of the shares."
            + " If the zone has several probe servers, merge the log of each." * (not result.provenance.has_lost_rows),
        )
    if (watched := result.accounts.possibly_watched) > max(FEW, NOTABLE_LOSS * result.resolvers.count):
        yield Caution(
            "possible_onlookers",
            f"{watched:,} open resolvers' names were asked for again just after their answer, from addresses that "
            "served none. Those count as parallel upstreams. If they are onlookers, there are fewer RDNS addresses "
            "and pools.",
        )
    if result.estimate and not result.estimate.is_even:
        yield Caution(
            "uneven_sample", "Parts of the range were sampled at different rates, so the shares are only the sample's."
        )
    owners = result.owners
    if owners and (version := owners.table_lacks) and (version == 4 or owners.rdns_addresses.unrouted):
        yield Caution(
            "partial_as_table", f"The AS table has no IPv{version} rows, so any such address is among the unrouted."
        )
