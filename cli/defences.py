"""The defences: guard, guard-check, cguard."""

from dataclasses import asdict, astuple
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ..analysis.views.sections import Section, Table
from ..base.errors import DnsurveyError
from ..protocol.addresses import Endpoint, parse_network
from ..protocol.channels import channel_order
from . import common
from .common import Listen, command

app = common.group()

Metrics = Annotated[str | None, Option(metavar="ENDPOINT", help="Where to offer counters.", show_default="loopback")]
SecretFile = Annotated[
    Path | None, Option(metavar="FILE", help="The secret that replicas share.", show_default="random")
]
Dpar = Annotated[bool, Option("--dpar", help="Enforce DPAR records.")]
DparResolver = Annotated[str | None, Option(metavar="ENDPOINT", help="Where to look them up.")]
DparAfter = Annotated[int, Option(min=1, metavar="N", help="Queries from a subnet before its look-up.")]
DparMinTtl = Annotated[int, Option(min=1, metavar="SECONDS", help="The least that a record is kept.")]
DparBootstrap = Annotated[
    float, Option(min=0, max=1, metavar="SHARE", help="Of a flood of queries for a server cookie, those given one.")
]
DparBootstrapLimit = Annotated[
    float, Option(min=1, metavar="N", help="The most such replies a second, for each subnet.")
]
DparLogOnly = Annotated[bool, Option("--dpar-log-only", help="Show what would be dropped.")]


class PoolRule(StrEnum):
    none = "none"
    implicit = "implicit"
    explicit = "explicit"


class Probabilistic(StrEnum):
    off = "off"
    basic = "basic"
    aggressive = "aggressive"


@command(app, "guard example.org --backend 127.0.0.1:5300 --listen 192.0.2.53 --pools implicit")
def guard(
    zones: Annotated[list[str], Argument(metavar="ZONE...", help="The backend's zones; all else is refused.")],
    backend: Annotated[str, Option(metavar="ENDPOINT", help="The real server.")],
    listen: Listen,
    secret_file: SecretFile = None,
    challenges: Annotated[bool, Option(help="Without them, only DPAR is enforced.")] = True,
    staged: Annotated[
        bool, Option("--staged", help="Issue no alias, for a zone whose other servers have no guard yet.")
    ] = False,
    pools: Annotated[PoolRule, Option(help="Who else may answer a challenge.")] = PoolRule.none,
    prefix4: Annotated[int, Option(min=8, max=32, metavar="N", help="An implicit pool's IPv4 prefix.")] = 24,
    prefix6: Annotated[int, Option(min=16, max=128, metavar="N", help="The same for IPv6.")] = 48,
    pool_seconds: Annotated[float, Option(min=1, metavar="N", help="How long an explicit pool is known.")] = 86_400,
    probabilistic: Annotated[Probabilistic, Option(help="End chains early by chance.")] = Probabilistic.off,
    threshold: common.Threshold = 1,
    count: common.Count = common.Counted.queries,
    max_chain: Annotated[int, Option(min=1, max=7, metavar="N", help="Challenges before TCP is asked for.")] = 5,
    time_limit: Annotated[
        float | None, Option(min=0.1, max=6, metavar="SECONDS", help="A chain's age when TCP is asked for.")
    ] = None,
    remember: Annotated[float, Option(min=0, metavar="SECONDS", help="How long a proven address is trusted.")] = 0,
    max_replays: Annotated[int | None, Option(min=1, metavar="N", help="Answers for one chain.")] = None,
    never_alias: Annotated[
        list[str] | None, Option(metavar="NAME...", help="Names that get truncation in place of a challenge.")
    ] = None,
    capacity: Annotated[int, Option(min=1, metavar="N", help="Entries in each table.")] = 100_000,
    timeout: common.Timeout = 1,
    dpar: Dpar = False,
    dpar_resolver: DparResolver = None,
    dpar_after: DparAfter = 5,
    dpar_min_ttl: DparMinTtl = 300,
    dpar_bootstrap: DparBootstrap = 0.1,
    dpar_bootstrap_limit: DparBootstrapLimit = 1000,
    dpar_log_only: DparLogOnly = False,
    metrics: Metrics = None,
) -> None:
    """Stop a real server from being a useful amplifier."""
    from ..defense.guard.options import GuardOptions
    from ..defense.guard.server import METRICS_PORT, Wiring, run_guard
    from ..defense.options import DparOptions

    if (dpar or dpar_log_only) != bool(dpar_resolver):
        raise DnsurveyError("--dpar and --dpar-resolver go together")
    if probabilistic is not Probabilistic.off and not threshold:
        raise DnsurveyError("--probabilistic needs nullification, which --threshold 0 turns off")
    wiring = Wiring(
        common.endpoints(listen),
        Endpoint.from_text(backend),
        timeout,
        secret_file,
        Endpoint.from_text(metrics, METRICS_PORT) if metrics else None,
        Endpoint.from_text(dpar_resolver) if dpar_resolver else None,
    )
    options = GuardOptions(
        zones=zones,
        challenges=challenges,
        staged=staged,
        pools=pools.value,
        prefix4=prefix4,
        prefix6=prefix6,
        pool_seconds=pool_seconds,
        probabilistic=probabilistic.value,
        threshold=threshold,
        count_both=count is common.Counted.both,
        max_chain=max_chain,
        time_limit=time_limit,
        remember=remember,
        max_replays=max_replays,
        never_alias=never_alias or (),
        capacity=capacity,
    )
    run_guard(
        wiring,
        options,
        DparOptions(dpar_after, dpar_min_ttl, dpar_bootstrap, dpar_log_only, capacity, dpar_bootstrap_limit),
    )


@command(app, "guard-check example.org --server 192.0.2.53 192.0.2.54")
def guard_check(
    zone: Annotated[str, Argument(metavar="ZONE", help="A zone of yours.")],
    server: Annotated[
        list[str] | None, Option(metavar="ENDPOINT...", help="Its servers.", show_default="those of its NS records")
    ] = None,
    resolver: common.Resolver = None,
    port: common.ServerPort = 53,
    as_json: common.Json = False,
) -> None:
    """Say whether all of a zone's servers are guarded and share a secret."""
    from ..defense.guard.check import check_guards, named_servers

    named: list[tuple[str, Endpoint | None]] = [(text, Endpoint.from_text(text, port)) for text in server or ()]
    result = check_guards(zone, named or named_servers(zone, common.resolver_or_default(resolver), port))
    passed = result.all_guarded and result.share_a_secret
    finding = "All are guarded and share a secret, so --staged may go." if passed else "Keep --staged on every guard."
    header = ("Server", "Address", "Guarded", "Same secret", "Remark")
    table = Table(f"Servers of {result.zone}", header, [astuple(server) for server in result.servers])
    common.show(as_json, asdict(result), Section("Guards", [finding], [table]))
    raise Exit(0 if passed else 1)


@command(app, "cguard --listen 127.0.0.1:5353 --trust-anchor /usr/share/dns/root.key")
def cguard(
    listen: Listen,
    root_hints: common.RootHints = None,
    trust_anchor: common.TrustAnchor = None,
    allow: Annotated[list[str] | None, Option(metavar="CIDR...", help="Who may ask.", show_default="loopback")] = None,
    channels: common.Channels = common.ALL_CHANNELS,
    public_resolver: Annotated[str | None, Option(metavar="ENDPOINT", help="The last resort, over TCP.")] = None,
    blocklist: common.Blocklists = None,
    allow_reserved: common.AllowReserved = False,
    mark_seconds: Annotated[float, Option(min=0.1, metavar="N", help="How long a mark lasts.")] = 900,
    global_threshold: Annotated[int, Option(min=1, metavar="N", help="Mismatches that protect everything.")] = 10,
    global_window: Annotated[float, Option(min=0, metavar="SECONDS", help="The time within which they count.")] = 600,
    attack_sets: Annotated[int, Option(min=1, metavar="N", help="Sets in the cache of marks.")] = 1024,
    attack_ways: Annotated[int, Option(min=1, metavar="N", help="Marks in each set.")] = 4,
    lack_seconds: Annotated[float, Option(min=0, metavar="N", help="How long a failed channel is left alone.")] = 900,
    preload: Annotated[Path | None, Option(metavar="DB", help="Learn what servers lack from measurements.")] = None,
    defence: Annotated[bool, Option(help="Without it, this is a plain resolver to compare with.")] = True,
    cache_size: Annotated[int, Option(min=100, metavar="N", help="Answers, and delegations, to keep.")] = 50_000,
    timeout: common.Timeout = 1,
    port: common.ServerPort = 53,
    dpar: Dpar = False,
    dpar_resolver: DparResolver = None,
    dpar_after: DparAfter = 5,
    dpar_min_ttl: DparMinTtl = 300,
    dpar_bootstrap: DparBootstrap = 0.1,
    dpar_bootstrap_limit: DparBootstrapLimit = 1000,
    dpar_log_only: DparLogOnly = False,
    capacity: Annotated[int, Option(min=1, metavar="N", help="Entries in each table of DPAR's.")] = 100_000,
    secret_file: SecretFile = None,
    metrics: Metrics = None,
) -> None:
    """Run a caching resolver that changes channel when it sees a poisoning attempt."""
    from ..defense.cguard.attacks import Detection
    from ..defense.cguard.server import METRICS_PORT, CguardOptions, run_cguard
    from ..defense.options import DparOptions

    if (dpar_resolver or secret_file) and not (dpar or dpar_log_only):
        raise DnsurveyError("--dpar-resolver and --secret-file need --dpar")
    enforcement = DparOptions(dpar_after, dpar_min_ttl, dpar_bootstrap, dpar_log_only, capacity, dpar_bootstrap_limit)
    options = CguardOptions(
        listen=common.endpoints(listen),
        root_hints=root_hints,
        trust_anchor=trust_anchor,
        allow=[parse_network(text) for text in allow or ()],
        channels=channel_order(channels),
        public_resolver=Endpoint.from_text(public_resolver) if public_resolver else None,
        blocklists=blocklist or (),
        allow_reserved=allow_reserved,
        detection=Detection(mark_seconds, global_threshold, global_window, attack_sets, attack_ways),
        defence=defence,
        lack_seconds=lack_seconds,
        preload=preload,
        cache_size=cache_size,
        timeout=timeout,
        port=port,
        metrics=Endpoint.from_text(metrics, METRICS_PORT) if metrics else None,
        dpar=enforcement if dpar or dpar_log_only else None,
        dpar_resolver=Endpoint.from_text(dpar_resolver) if dpar_resolver else None,
        secret_file=secret_file,
    )
    run_cguard(options)
