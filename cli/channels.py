"""Channel support of top domains: measure, report, compare, explain."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..analysis.views.sections import Section, Table
from ..protocol.addresses import Endpoint
from . import common
from .common import DEFAULT_DB, Db, Json, command

app = common.group("TCP, DNSSEC, UDQ and LTS support of listed domains.")


@command(app, "channels measure tranco.zip --top 15000 --trust-anchor /usr/share/dns/root.key")
def measure(
    path: Annotated[Path, Argument(metavar="LIST", help="A top list, or plain names; - is stdin.")],
    top: Annotated[int | None, Option(min=1, metavar="N", help="Only the best N names.")] = None,
    db: Db = DEFAULT_DB,
    root_hints: common.RootHints = None,
    resolver: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Find servers through this resolver, not from the root.")
    ] = None,
    trust_anchor: common.TrustAnchor = None,
    rate: Annotated[float, Option(min=0, metavar="N", help="Queries a second; 0 is no limit.")] = 200,
    server_rate: Annotated[
        float | None,
        Option(min=0, metavar="N", help="Likewise for each address.", show_default="50; 0 with --rate 0"),
    ] = None,
    concurrency: Annotated[int, Option(min=1, metavar="N", help="Domains at once, bar those kept waiting.")] = 100,
    timeout: common.Timeout = 2,
    tries: Annotated[int, Option(min=2, max=20, metavar="N", help="Before a server counts as silent.")] = 5,
    port: common.ServerPort = 53,
    tls: Annotated[bool, Option("--tls", help="Also try DNS over TLS, on port 853.")] = False,
    blocklist: common.Blocklists = None,
    allow_reserved: common.AllowReserved = False,
    skip_invalid: Annotated[bool, Option("--skip-invalid", help="Count and skip rows that hold no name.")] = False,
    vantage: Annotated[
        str | None, Option(metavar="NAME", help="A label for this place.", show_default="the host's name")
    ] = None,
    name: Annotated[str | None, Option("--name", metavar="NAME", help="Names the round, such as 2026-05.")] = None,
    shard: Annotated[
        str | None, Option(metavar="I/N", help="Only this part of the list. Shards with one --name form one round.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue the latest round of this list.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Read all files, print the names; send nothing.")] = False,
    as_json: Json = False,
) -> None:
    """Probe every server of every listed domain. Each run is one round."""
    from ..scanner.channels import measure as measuring
    from ..scanner.channels.rounds import Shard

    options = measuring.MeasureOptions(
        path=path,
        top=top,
        skip_invalid=skip_invalid,
        root_hints=root_hints,
        resolver=Endpoint.from_text(resolver) if resolver else None,
        trust_anchor=trust_anchor,
        rate=rate,
        server_rate=server_rate,
        concurrency=concurrency,
        timeout=timeout,
        tries=tries,
        port=port,
        tls=tls,
        blocklists=blocklist or (),
        allow_reserved=allow_reserved,
        vantage=vantage,
        resume=resume,
        name=name,
        shard=None if shard is None else Shard.from_text(shard),
    )
    if dry_run:
        for domain, rank in measuring.read_inputs(options, db).ranks.items():
            print(f"{rank},{domain}")
        return
    summary = measuring.measure(options, db)
    finished = summary.done == summary.domains
    findings = [
        f"Round {summary.round}: {summary.done:,} of {summary.domains:,} domains"
        + ("." if finished else "; interrupted; continue it with --resume."),
        f"The list had {summary.duplicates:,} duplicate and {summary.invalid:,} unreadable rows.",
    ]
    counts = [(key.replace("_", " "), count) for key, count in summary.counters.items()]
    common.show(as_json, asdict(summary), Section("Round", findings, [Table("Queries", ("", "Count"), counts)]))
    raise typer.Exit(0 if finished else 130)


@command(app, "channels report --db channels.db")
def report(
    db: Db = DEFAULT_DB,
    round_id: common.Round = None,
    asn: common.Asn = None,
    tolerance: Annotated[
        float, Option(min=0, max=3, metavar="DAYS", help="How far from 7, 14 or 28 days a pair may be.")
    ] = 1,
    figure: common.Figure = None,
    full: common.Full = False,
    as_json: Json = False,
) -> None:
    """Show the share of domains and addresses that support each channel."""
    from ..analysis.channels.support import analyse_channels
    from ..analysis.channels.view import channels_section
    from ..db.store import Database

    with Database(db) as database:
        result = analyse_channels(database, round_id, tolerance, common.as_table(asn))
    common.show(as_json, result.to_json(), channels_section(result), figure, full)


@command(app, "channels compare 1 2 --db demo/dnsurvey.db")
def compare(
    old: Annotated[str, Argument(metavar="OLD", help="The earlier round's number or name.")],
    new: Annotated[str, Argument(metavar="NEW", help="The later round's.")],
    db: Db = DEFAULT_DB,
    full: common.Full = False,
    as_json: Json = False,
) -> None:
    """Show which domains gained or lost each channel, by provider."""
    from ..analysis.channels.compare import compare_rounds
    from ..analysis.channels.compare_view import round_comparison_section
    from ..db.store import Database

    with Database(db) as database:
        result = compare_rounds(database, old, new)
    common.show(as_json, result.to_json(), round_comparison_section(result), full=full)


@command(app, "channels explain half-tcp.example --db demo/dnsurvey.db")
def explain(
    domain: Annotated[str, Argument(metavar="DOMAIN", help="A name as it was listed.")],
    db: Db = DEFAULT_DB,
    as_json: Json = False,
) -> None:
    """Show every address's verdicts, reasons and answer, round by round."""
    from ..analysis.channels.explain import explain_domain, explanation_section
    from ..db.store import Database

    with Database(db) as database:
        explained = explain_domain(database, domain)
    common.show(as_json, explained, explanation_section(explained))
