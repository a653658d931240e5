"""The probe server, and the check of its set-up: serve and doctor."""

import itertools
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..analysis.views.sections import printable
from ..base.errors import DnsurveyError
from ..protocol.addresses import Endpoint, parse_network
from . import common
from .common import DEFAULT_DB, Db, Listen, Resolver, command

app = common.group()

SERVE_METRICS_PORT = 9155
Metrics = Annotated[str | None, Option(metavar="ENDPOINT", help="Offer Prometheus metrics here.", show_default="none")]

Zone = Annotated[str, Argument(metavar="ZONE", help="The zone delegated to the probe server.")]
AnswerPrefix = Annotated[
    str | None,
    Option(metavar="CIDR", help="The IPv4 prefix that final answers come from.", show_default="198.19.0.0/16"),
]
BogusZone = Annotated[
    str | None, Option(metavar="NAME", help="A second zone, delegated with a DS record that matches no key.")
]


def answer_prefix_from(text: str | None) -> IPv4Network | None:
    prefix = parse_network(text) if text else None
    if isinstance(prefix, IPv6Network):
        raise DnsurveyError("--answer-prefix must be IPv4, since the answer is an A record")
    return prefix


@command(app, "serve probe.example --listen 192.0.2.53 --contact 'DNS survey. Opt out: dns@example.org'")
def serve(
    zone: Zone,
    listen: Listen,
    ns_address: Annotated[
        list[str] | None,
        Option(metavar="ADDR...", help="The server's public addresses.", show_default="--listen"),
    ] = None,
    ns_name: Annotated[
        str | None,
        Option(metavar="NAME", help="The server's name in the parent zone.", show_default="ns1.ZONE"),
    ] = None,
    contact: Annotated[
        str | None, Option(metavar="TEXT", help="The zone's TXT record: who you are, and how to opt out.")
    ] = None,
    max_chain: Annotated[int, Option(min=1, max=7, metavar="N", help="The most challenges in a chain.")] = 7,
    answer_prefix: AnswerPrefix = None,
    bogus_zone: BogusZone = None,
    key: Annotated[
        Path | None,
        Option(metavar="FILE", help="The secret that the zone's probe servers share; made if absent."),
    ] = None,
    peer: Annotated[
        list[str] | None, Option(metavar="NAME=ADDR...", help="The zone's other probe servers, as the parent has them.")
    ] = None,
    metrics: Metrics = None,
    db: Db = DEFAULT_DB,
) -> None:
    """Run the probe server, and store every query that arrives."""
    from ..adns_probe import server

    server.serve(
        zone,
        common.endpoints(listen),
        db,
        ns_name,
        ns_address or (),
        contact,
        max_chain,
        answer_prefix_from(answer_prefix),
        Endpoint.from_text(metrics, SERVE_METRICS_PORT) if metrics else None,
        bogus_zone,
        key,
        peer or (),
    )


@command(app, "doctor probe.example --resolver 127.0.0.1 --db server.db")
def doctor(
    zone: Zone,
    resolver: Resolver = None,
    db: Db = DEFAULT_DB,
    answer_prefix: AnswerPrefix = None,
    profile: Annotated[bool, Option("--profile", help="Also check the names that `profile` asks for.")] = False,
    bogus_zone: BogusZone = None,
    port: common.ServerPort = 53,
) -> None:
    """Check the delegation, its servers and one whole chain before a scan."""
    from ..adns_probe.doctor import examine
    from ..adns_probe.doctor_profile import examine_profile

    healthy, through = True, common.resolver_or_default(resolver)
    further = examine_profile(zone, bogus_zone, through) if profile or bogus_zone else ()
    for check in itertools.chain(examine(zone, through, db, answer_prefix_from(answer_prefix), port), further):
        label = {True: "warning" if check.fix else "ok", False: "FAILED", None: "skipped"}[check.passed]
        print(f"{label:8}{check.name}: {printable(check.found)}")
        healthy &= check.passed is not False
        if check.fix:
            print(f"{'':8}fix: {check.fix}")
    raise typer.Exit(0 if healthy else 1)
