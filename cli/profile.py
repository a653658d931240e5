"""The profile of a survey's open resolvers."""

import sys
from dataclasses import asdict
from typing import Annotated

import typer
from typer import Option

from ..analysis.views.sections import Section, Table
from ..base.errors import IncompleteError
from ..protocol.addresses import Endpoint
from . import common
from .common import DEFAULT_DB, AllowReserved, Blocklists, Db, Json, command
from .probe_server import BogusZone, Metrics
from .streams import outlive_the_terminal
from .survey import Canaries, Cooldown, MaxOutage, MaxTargets, ProbeZone, Resume, Seed, Shard, SourceAddress, SubnetRate

app = common.group()

METRICS_PORT = 9157


@command(app, "profile --zone probe.example --db survey.db --max-targets 10% --dry-run")
def profile(
    zone: ProbeZone,
    db: Db = DEFAULT_DB,
    survey: Annotated[str | None, Option(metavar="NAME", help="Whose open resolvers.", show_default="latest")] = None,
    bogus_zone: BogusZone = None,
    software: Annotated[bool, Option("--software", help="Also ask each for version.bind.")] = False,
    amplification: Annotated[
        bool, Option("--amplification", help="Also find its largest UDP answer, and whether it serves ANY.")
    ] = False,
    rate: Annotated[
        float | None, Option(min=0, metavar="N", help="Questions a second; 0 is no limit.", show_default="1000")
    ] = None,
    subnet_rate: SubnetRate = None,
    blocklist: Blocklists = None,
    allow_reserved: AllowReserved = False,
    max_targets: MaxTargets = None,
    seed: Seed = None,
    shard: Shard = None,
    cooldown: Cooldown = 8,
    canary: Canaries = None,
    max_outage: MaxOutage = 600,
    source_address: SourceAddress = None,
    metrics: Metrics = None,
    resume: Resume = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the resolvers in order; send nothing.")] = False,
    as_json: Json = False,
) -> None:
    """Test a survey's resolvers for TCP, minimisation, IPv6 and DNSSEC."""
    from ..db.scans import pauses_text
    from ..db.surveys import PROFILE
    from ..scanner.engine.plan import ScanOptions
    from ..scanner.engine.planning import make_plan
    from ..scanner.engine.run import run
    from ..scanner.profile.job import ProfileJob

    options = ScanOptions(
        zone=zone,
        blocklists=blocklist or (),
        allow_reserved=allow_reserved,
        rate=rate,
        subnet_rate=subnet_rate,
        seed=seed,
        shard=shard,
        max_targets=max_targets,
        cooldown=cooldown,
        resume=resume,
        canaries=common.endpoints(canary or []),
        max_outage=max_outage,
        metrics=Endpoint.from_text(metrics, METRICS_PORT) if metrics else None,
        kind=PROFILE,
        source=survey,
        source_address=source_address,
    )
    plan = make_plan(options, db)
    job = ProfileJob(plan, bogus_zone, cooldown, software, amplification)
    if dry_run:
        print(job.forecast(), file=sys.stderr)
        sys.stdout.buffer.writelines(plan.remaining())
        return
    outlive_the_terminal()
    summary = run(job, plan, options, db)
    state = "finished" if summary.finished else "interrupted; continue it with --resume"
    findings = [
        f"Profile of {summary.targets:,} open resolvers of survey {summary.survey} (scan {summary.scan}): {state}."
    ]
    findings += [f"It {pauses_text(summary.pauses)}."] * bool(summary.pauses)
    findings.append("`pools`, `report` and `export resolvers` give the verdicts. They need the probe server's log.")
    note = "Replies include duplicates. Many are no answer, since some questions are meant to fail."
    table = Table(
        "Questions", ("", "Count"), [(name.replace("_", " "), n) for name, n in summary.counters.items()], note
    )
    caution = "No question was answered. Either these resolvers have gone, or `dnsurvey doctor --profile` will say why."
    common.show(
        as_json, asdict(summary), Section("Profile", findings, [table], [caution] * (not summary.counters["answers"]))
    )
    if summary.outage:
        raise IncompleteError(f"{summary.outage}; once that is mended, --resume goes on")
    raise typer.Exit(0 if summary.finished else 130)
