"""The open-resolver survey: scan and status."""

import sys
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ..analysis.views.sections import Section, Table
from ..base.errors import IncompleteError
from ..protocol.addresses import Endpoint
from . import common
from .common import DEFAULT_DB, AllowReserved, Blocklists, Db, Json, command
from .probe_server import AnswerPrefix, Metrics, answer_prefix_from
from .streams import outlive_the_terminal

if TYPE_CHECKING:
    from ..analysis.survey.scan_summary import ScanFindings
    from ..scanner.engine.run import RunSummary

app = common.group()

SCAN_METRICS_PORT = 9156
ProbeZone = Annotated[str, Option("--zone", metavar="ZONE", help="The zone delegated to the probe server.")]
SubnetRate = Annotated[float | None, Option(min=0, metavar="N", help="The same, for each /24.", show_default="100")]
Seed = Annotated[int | None, Option(min=0, max=2**63 - 1, metavar="N", help="Fixes the order.", show_default="random")]
Shard = Annotated[str | None, Option(metavar="K/N", help="Send part K of N; needs --seed.")]
MaxTargets = Annotated[str | None, Option(metavar="N|P%", help="Stop after this much of the shard.")]
Cooldown = Annotated[float, Option(min=0, metavar="SECONDS", help="How long to wait for the last replies.")]
Resume = Annotated[bool, Option("--resume", help="Continue the latest scan with these options.")]
Canaries = Annotated[
    list[str] | None, Option(metavar="ENDPOINT...", help="Resolvers of your own, asked to check the whole path.")
]
MaxOutage = Annotated[float, Option(min=0, metavar="SECONDS", help="Stop after a pause this long.")]
SourceAddress = Annotated[
    str | None, Option("--source", metavar="ADDRESS", help="Which of this machine's addresses to send from.")
]
_LABELS = {
    "answers": "answers, with duplicates",
    "answered": "targets that answered",
    "checks": "checks: of the path, and of the misses",
    "repaired": "failures asked again",
    "clock_steps": "jumps of the clock",
    "stray": "stray: to no probe",
}


class Again(StrEnum):
    found = "found"
    silent = "silent"
    failed = "failed"


@command(app, "scan 192.0.2.0/24 --zone probe.example --blocklist opt-out.txt --allow-reserved --dry-run")
def scan(
    zone: ProbeZone,
    targets: Annotated[
        list[str] | None, Argument(metavar="[TARGET]...", help="Addresses, CIDR prefixes, ranges or files.")
    ] = None,
    targets_file: Annotated[list[Path] | None, Option(metavar="FILE", help="A list of targets; - is stdin.")] = None,
    db: Db = DEFAULT_DB,
    port: Annotated[int | None, Option(min=1, max=65535, metavar="N", help="The port.", show_default="53")] = None,
    rate: Annotated[
        float | None, Option(min=0, metavar="N", help="Probes a second; 0 is no limit.", show_default="1000")
    ] = None,
    subnet_rate: SubnetRate = None,
    blocklist: Blocklists = None,
    allow_reserved: AllowReserved = False,
    seed: Seed = None,
    shard: Shard = None,
    sample: Annotated[
        str | None, Option(metavar="P%", help="Probe only this share: with one --seed, always the same addresses.")
    ] = None,
    max_targets: MaxTargets = None,
    cooldown: Cooldown = 8,
    edns: Annotated[bool, Option(help="Without EDNS, a long chain may come back truncated.")] = True,
    resume: Resume = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the targets in order; send nothing.")] = False,
    interface: Annotated[
        str | None, Option(metavar="NAME", help="Send raw frames on this interface; needs CAP_NET_RAW.")
    ] = None,
    gateway_mac: Annotated[str | None, Option(metavar="MAC", help="The next hop for raw frames.")] = None,
    source_address: SourceAddress = None,
    vantage: Annotated[str | None, Option(metavar="NAME", help="Where this scan is sent from.")] = None,
    answer_prefix: AnswerPrefix = None,
    canary: Canaries = None,
    max_outage: MaxOutage = 600,
    metrics: Metrics = None,
    survey: Annotated[
        str | None, Option(metavar="NAME", help="The survey that this scan is part of.", show_default="a new one")
    ] = None,
    again: Annotated[
        Again | None, Option(help="Probe an earlier survey's open resolvers, its silent targets, or all that failed.")
    ] = None,
    source: Annotated[
        str | None, Option("--from", metavar="SURVEY", help="That earlier survey.", show_default="latest")
    ] = None,
    recheck: Annotated[bool, Option(help="Without it, misses are measured but not repaired.")] = True,
    as_json: Json = False,
) -> None:
    """Send one probe to each target, and store the replies."""
    from ..scanner.engine.plan import ScanOptions
    from ..scanner.engine.planning import make_plan

    options = ScanOptions(
        zone=zone,
        targets=targets or (),
        target_files=targets_file or (),
        blocklists=blocklist or (),
        allow_reserved=allow_reserved,
        port=port,
        rate=rate,
        subnet_rate=subnet_rate,
        seed=seed,
        shard=shard,
        max_targets=max_targets,
        cooldown=cooldown,
        resume=resume,
        edns=edns,
        interface=interface,
        gateway_mac=gateway_mac,
        answer_prefix=answer_prefix_from(answer_prefix),
        canaries=common.endpoints(canary or []),
        max_outage=max_outage,
        metrics=Endpoint.from_text(metrics, SCAN_METRICS_PORT) if metrics else None,
        survey=survey,
        again=again and again.value,
        source=source,
        repairs=recheck,
        sample=sample,
        vantage=vantage,
        source_address=source_address,
    )
    if dry_run:
        sys.stdout.buffer.writelines(make_plan(options, db).remaining())
        return
    outlive_the_terminal()
    from ..analysis.survey.scan_summary import scan_findings
    from ..scanner.engine.run import run
    from ..scanner.survey.job import SurveyJob

    plan = make_plan(options, db)
    summary = run(SurveyJob(plan, cooldown), plan, options, db)
    found = scan_findings(db, summary.scan)
    common.show(as_json, asdict(summary) | found.to_json(), _scan_section(summary, found))
    if summary.outage:
        raise IncompleteError(f"{summary.outage}; once that is mended, --resume goes on from the last good point")
    raise typer.Exit(0 if summary.finished else 130)


def _scan_section(summary: "RunSummary", found: "ScanFindings") -> Section:
    from ..db.scans import pauses_text

    state = "finished" if summary.finished else "interrupted; continue it with --resume"
    findings = [f"Scan {summary.scan} of {summary.targets:,} targets, seed {summary.seed}: {state}."]
    if summary.pauses:
        findings.append(f"It {pauses_text(summary.pauses)}.")
    tables = [
        Table(
            title,
            ("", "Count"),
            [(_LABELS.get(name) or name.replace("_", " "), count) for name, count in counts.items()],
        )
        for title, counts in (("Probes", summary.counters), ("Replies", found.replies))
    ]
    if found.recall:
        findings.append(found.recall.text)
    is_unchecked = summary.finished and not (found.replies["answer"] or summary.counters.get("checks_answered"))
    note = "Nothing reached the probe server. Without --canary, an empty range cannot be told from a broken path."
    return Section("Scan", findings, tables, [note] * is_unchecked, cautions=found.cautions)


@command(app, "status --db scanner.db")
def status(db: Db = DEFAULT_DB, as_json: Json = False) -> None:
    """Show how the scans, servers and rounds are getting on."""
    from ..analysis.report.status import read_status, status_section
    from ..db.store import Database

    with Database(db, untouched=True) as database:
        result = read_status(database)
    common.show(as_json, asdict(result), status_section(result))
