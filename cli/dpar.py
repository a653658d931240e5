"""DNS protocol advertisement records: ingest, landscape, compare, try, prefixes, zone, check."""

import json
import os
import sys
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..analysis.views.sections import Section, Table, printable
from ..base.errors import DnsurveyError
from ..protocol.addresses import parse_address, parse_network
from ..protocol.dpar import MEANING, SUBNETS, DparRecord
from . import common
from .common import DEFAULT_DB, Asn, Db, Excluded, Figure, Full, Json, Resolver, command

app = common.group("DPAR: the landscape from captures, and records to publish.")


class Strategy(StrEnum):
    dominant = "dominant"
    least_secure = "least-secure"


ChosenStrategy = Annotated[Strategy, Option("--strategy", help="How a subnet's clients set its policy.")]
Sources = Annotated[
    list[str] | None,
    Option("--source", "--site", metavar="NAME...", help="Only these: a-root, a-root/ams or ams.", show_default="all"),
]
PublicOnly = Annotated[bool, Option("--public-only", help="Leave out private and other special-purpose sources.")]
RoutedOnly = Annotated[bool, Option("--routed-only", help="Leave out sources that --asn gives no AS.")]
MinQueries = Annotated[int, Option(min=1, metavar="N", help="Leave out clients with fewer queries.")]
MinDays = Annotated[int, Option(min=1, metavar="N", help="Leave out clients that were seen on fewer days.")]
_PERIOD = "A day, a year, or DAY..DAY."


@command(app, "dpar ingest ditl-2020/ --db ditl.db --jobs 8")
def ingest(
    paths: Annotated[
        list[Path],
        Argument(metavar="PATH...", help="Captures or dnstap logs, folders or archives of them, or - for stdin."),
    ],
    db: Db = DEFAULT_DB,
    port: common.ServerPort = 53,
    source: Annotated[
        str | None, Option(metavar="NAME", help="A label for these captures.", show_default="from their folders")
    ] = None,
    jobs: Annotated[int, Option(min=0, metavar="N", help="Worker processes; 0 is one for each core.")] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler whose workers see the files.")
    ] = None,
    lab: Annotated[bool, Option("--lab", help="The captures are made up; label their results so.")] = False,
    as_json: Json = False,
) -> None:
    """Count each client's queries in captures. Running it again resumes."""
    from ..analysis.dpar import accounts
    from ..db.schema.captures import TRANSPORTS
    from ..ingest.run import ingest as run_ingest

    result = run_ingest(paths, db, port, source, jobs or os.cpu_count() or 1, scheduler, lab)
    queries = ", ".join(f"{result.queries[kind]:,} {kind}" for kind in TRANSPORTS)
    section = Section(
        "Ingest",
        [f"{result.files:,} file(s) counted, {result.already_counted:,} already counted. Queries: {queries}."],
        [accounts.packets_table(result.packets), Table("Sources", ("Source", "Files"), list(result.sources.items()))],
        cautions=list(accounts.capture_cautions(result.unread, result.packets, result.losses, len(result.cut_short))),
        notes=[
            *accounts.loss_notes(result.packets, result.losses),
            *(f"{path} is not a capture." for path in result.ignored),
        ],
    )
    common.show(as_json, vars(result) | {"cautions": list(map(asdict, section.cautions))}, section)
    for failure in result.failed:
        print(f"error: {printable(failure)}", file=sys.stderr)
    if result.failed:
        raise typer.Exit(2)
    if not (result.files or result.already_counted):
        raise DnsurveyError(f"no capture was found in {', '.join(map(str, paths))}")


@command(app, "dpar landscape --db ditl.db --exclude-source i-root l-root")
def landscape(
    db: Db = DEFAULT_DB,
    since: Annotated[str | None, Option(metavar="DAY", help="The first day, such as 2020-04-10, in UTC.")] = None,
    until: Annotated[str | None, Option(metavar="DAY", help="The last day, which is included.")] = None,
    asn: Asn = None,
    strategy: ChosenStrategy = Strategy.dominant,
    source: Sources = None,
    exclude_source: Excluded = None,
    public_only: PublicOnly = False,
    routed_only: RoutedOnly = False,
    min_queries: MinQueries = 1,
    min_days: MinDays = 1,
    figure: Figure = None,
    full: Full = False,
    as_json: Json = False,
) -> None:
    """Estimate the records that today's clients would need."""
    from ..analysis.dpar.landscape import analyse_landscape
    from ..analysis.dpar.landscape_view import landscape_section
    from ..analysis.dpar.periods import Period
    from ..analysis.dpar.selection import Selection
    from ..db.store import Database

    period = Period.between(since, until)
    selection = Selection(source or (), exclude_source or (), public_only, routed_only, min_queries, min_days, period)
    with Database(db) as database:
        result = analyse_landscape(database, common.as_table(asn), strategy.value, selection)
    common.show(as_json, result.to_json(), landscape_section(result), figure, full)


@command(app, "dpar compare 2020 2021 --db ditl.db")
def compare(
    old: Annotated[str, Argument(metavar="OLD", help=_PERIOD)],
    new: Annotated[str, Argument(metavar="NEW", help=_PERIOD)],
    db: Db = DEFAULT_DB,
    asn: Asn = None,
    strategy: ChosenStrategy = Strategy.dominant,
    source: Sources = None,
    exclude_source: Excluded = None,
    public_only: PublicOnly = False,
    routed_only: RoutedOnly = False,
    min_queries: MinQueries = 1,
    min_days: MinDays = 1,
    full: Full = False,
    as_json: Json = False,
) -> None:
    """Show how subnets and ASes moved between policies."""
    from ..analysis.dpar.compare import changes_section, compare_periods
    from ..analysis.dpar.selection import Selection
    from ..analysis.dpar.two_periods import read_two_periods

    selection = Selection(source or (), exclude_source or (), public_only, routed_only, min_queries, min_days)
    result = compare_periods(read_two_periods(db, old, new, common.as_table(asn), strategy.value, selection))
    common.show(as_json, result.to_json(), changes_section(result), full=full)


@command(app, "dpar try --learn 2020 --on 2021 --db ditl.db")
def try_(
    learn: Annotated[str, Option(metavar="PERIOD", help=f"Where the policies come from. {_PERIOD}")],
    on: Annotated[str, Option(metavar="PERIOD", help="The traffic that they are applied to.")],
    db: Db = DEFAULT_DB,
    asn: Asn = None,
    strategy: ChosenStrategy = Strategy.dominant,
    source: Sources = None,
    exclude_source: Excluded = None,
    public_only: PublicOnly = False,
    routed_only: RoutedOnly = False,
    min_queries: MinQueries = 1,
    min_days: MinDays = 1,
    full: Full = False,
    as_json: Json = False,
) -> None:
    """Count the clients and queries that one period's policies would drop in another."""
    from ..analysis.dpar.selection import Selection
    from ..analysis.dpar.trial import trial_section, try_policies
    from ..analysis.dpar.two_periods import read_two_periods

    selection = Selection(source or (), exclude_source or (), public_only, routed_only, min_queries, min_days)
    result = try_policies(read_two_periods(db, learn, on, common.as_table(asn), strategy.value, selection))
    common.show(as_json, result.to_json(), trial_section(result), full=full)


app.registered_commands[-1].name = "try"  # which no function can be called


@command(app, "dpar prefixes ip2asn-combined.tsv.gz --figure prefixes.png")
def prefixes(
    tables: Annotated[list[Path], Argument(metavar="TABLE...", help="AS tables, as --asn takes them.")],
    figure: Figure = None,
    as_json: Json = False,
) -> None:
    """Count the ASes in each block, and the lengths of announced prefixes."""
    from ..analysis.dpar.prefixes import analyse_prefixes, prefixes_section
    from ..inputs.as_tables.reader import read_as_table

    result = analyse_prefixes([read_as_table(path) for path in tables])
    common.show(as_json, result.to_json(), prefixes_section(result), figure)


@command(app, "dpar zone 10.4.0.0/16 --db outgoing.db")
def zone(
    networks: Annotated[list[str], Argument(metavar="PREFIX...", help="Your prefixes, /24 or /48 at the longest.")],
    db: Db = DEFAULT_DB,
    ttl: Annotated[
        int, Option(min=0, max=2**31 - 1, metavar="SECONDS", help="The paper advises 3 to 48 hours.")
    ] = 10800,
    ns: Annotated[str | None, Option(metavar="NAME", help="Add SOA and NS records, to make a whole zone.")] = None,
    exclude_source: Excluded = None,
    min_hours: Annotated[float, Option(min=0, metavar="N", help="Of capture, for any strict policy.")] = 12,
    min_queries: Annotated[int, Option(min=1, metavar="N", help="From a subnet, for a strict policy.")] = 50,
    max_unread: Annotated[
        float, Option(min=0, max=1, metavar="SHARE", help="Of the packets, those that may have gone unread.")
    ] = 0,
    allow_none: Annotated[bool, Option("--allow-none", help="Forbid all queries where no client was seen.")] = False,
    as_json: Json = False,
) -> None:
    """Print reverse-zone TXT records that lock out no client in the data."""
    from ..analysis.dpar.evidence import Demands
    from ..analysis.dpar.publish import zone_for, zone_lines
    from ..db.store import Database

    demands = Demands(min_hours, min_queries, max_unread, allow_none)
    with Database(db) as database:
        found = zone_for(database, [parse_network(text) for text in networks], exclude_source or (), demands)
    if found.shortfall:
        print(f"warning: every policy is udp, because {found.shortfall}", file=sys.stderr)
    print(json.dumps(asdict(found), indent=2) if as_json else "\n".join(zone_lines(found, ttl, ns)))


@command(app, "dpar check 'v=dpar1 cookie'")
def check(
    record: Annotated[
        str | None, Argument(metavar="[RECORD]", help="The text of a TXT record, or a zone file to try on --db.")
    ] = None,
    address: Annotated[str | None, Option(metavar="ADDR", help="Look up the policy for this address.")] = None,
    resolver: Resolver = None,
    db: Db = DEFAULT_DB,
    origin: Annotated[str | None, Option(metavar="NAME", help="The zone file's origin, if it names none.")] = None,
    exclude_source: Excluded = None,
    as_json: Json = False,
) -> None:
    """Explain a record, find an address's policy, or list whom a zone file would lock out."""
    if record and address is None and "v=dpar" not in record and (record == "-" or os.path.exists(record)):
        from ..analysis.dpar.lockouts import lockouts, lockouts_section
        from ..db.store import Database
        from ..inputs.dpar_records import read_dpar_records

        with Database(db) as database:
            result = lockouts(database, read_dpar_records(Path(record), origin), exclude_source or ())
        common.show(as_json, asdict(result), lockouts_section(result))
        raise typer.Exit(bool(result.locked_out))
    if record is not None and address is None:
        # As dig prints it: quoted, and perhaps in several strings.
        parsed = DparRecord.from_text(record.strip().replace('" "', "").strip('"'))
        delegated = [index for index in range(SUBNETS) if parsed.delegates(index)]
        lines = [f"Valid. Policy {parsed.policy}: {MEANING[parsed.policy]}."]
        if delegated:
            lines.append(f"It delegates {len(delegated)} of its {SUBNETS} subnets: {' '.join(map(str, delegated))}")
        common.show(as_json, {"policy": str(parsed.policy), "delegated": delegated}, Section("Record", lines))
    elif address is not None and record is None:
        from ..defense.advertisements import find_policy

        policy, steps = find_policy(parse_address(address), common.resolver_or_default(resolver))
        found = {
            name: s.record.to_text() if s.status == "found" else f"{s.status} {s.detail}".strip()
            for name, s in steps.items()
        }
        lines = [*(f"{name} {text}" for name, text in found.items()), f"Policy {policy}: {MEANING[policy]}."]
        common.show(as_json, {"policy": str(policy), "lookups": found}, Section("Policy", lines))
        raise typer.Exit(any(step.status == "failed" for step in steps.values()))
    else:
        raise DnsurveyError("give either a record or --address")
