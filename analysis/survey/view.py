"""The survey's findings, tables and figures."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ...db.scans import pauses_text
from ..views.drawing import chart
from ..views.reading import SURVEY
from ..views.sections import Picture, Section, Table, finding, moment, percent, share
from .cautions import survey_cautions
from .clocks import AGREEING_SECONDS
from .estimate_view import estimate_findings, estimate_pictures, estimate_tables, surveys_table
from .harm_view import harm_findings, harm_tables
from .owners_view import owner_findings, owner_tables
from .result import SurveyResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LAB_NOTE = "Lab or private-network result: special-purpose addresses were scanned with --allow-reserved."
LENGTHS = ("1", "2", "3", "4", "5", "6", "7", "8+")

# Al-Dalky, Rabinovich and Allman, "Practical Challenge-Response for DNS": their scan of 2016.
_PAPER_CDF = {
    "basic": ("76.2%", "81.0%", "84.1%", "86.4%", "88.2%", "90.4%", "91.5%", "100%"),
    "explicit": ("99.7%", "99.9%", "99.9%", "~100%"),
    "/24": ("92.7%", "98.9%", "~100%"),
    "/16": ("~99%",),
}
_POOL_SIZES = ((2, 2), (3, 4), (5, 10), (11, 30), (31, 100), (101, None))
_FEATURES = {
    "cookie": "DNS cookies",
    "mixed_case": "Random letter case",
    "client_subnet": "Tells its client's subnet",
    "dnssec_ok": "Asks for DNSSEC records (DO bit)",
}
_REPLIES = {
    "answer": "The server's final answer",
    "changed": "A changed answer",
    "truncated": "Truncated",
    "empty": "No address",
    "error": "An error code",
    "malformed": "Malformed",
    "conflicting": "Not credited: false, beside the true answer",
    "duplicate": "Not credited: duplicate",
    "other_scan": "Not credited: another scan's",
    "stray": "Not credited: stray",
}
_WITHOUT_REPLY = {
    "silent": "No DNS reply",
    "opted_out": "No reply: opted out during the scan",
    "unreachable": "No reply: could not be sent to",
    "not_yet_probed": "No reply: not yet probed",
    "erased": "Erased with forget",
}
_ARRIVALS = {
    "in_chains": "In a chain of an open resolver",
    "repeated": "Sent again, or given up",
    "onlookers": "An onlooker's look-up",
    "unfinished": "Of a probe with no finished chain",
    "without_answer": "Of a target that did not return the answer",
    "late": "Repeated long after the probe",
    "checks": "The scanner's checks of its path and its misses",
    "foreign": "Of no scan here, such as doctor's",
    "other_scans": "Of scans not chosen here",
    "profile": "A question of a profile",
    "bogus_key": "The key of the bogus zone",
    "forged": "A forged challenge",
    "expired": "An expired challenge",
    "other_type": "A probe name, but not type A",
    "zone_data": "The zone's own records",
    "no_such_name": "No such name",
    "refused": "Outside the zone",
    "malformed": "Malformed",
    "ignored": "No query",
}
_METHOD = (
    "Each target got one query, or more if the scan went back after a fault or rechecked its misses. "
    "The probe server answered with CNAME "
    "challenges until a requester repeated, up to seven times. An open resolver is a target that returned the final "
    "answer.",
    "Every finished chain counts towards RDNS addresses and pools. Where a probe finished several, one drawn by lot "
    "stands for it in the shares. A pool group is a set of RDNS addresses that chains connect.",
    "An open resolver is pooled if its chain holds two or more addresses. A pool is all such chains with one "
    "first address. The explicit rule replays the chains in a seeded random order, starting with no "
    "knowledge. The /24 and /16 rules accept a requester in the prefix of an earlier one (/48 and /32 for IPv6).",
)


def survey_section(result: SurveyResult) -> Section:
    tables, details = [_chain_table(result)], [*estimate_tables(result), _kinds(result)]
    # The findings have the totals, but not what a sample's say of the whole range.
    (tables if result.estimate else details).insert(0, _totals(result))
    if len(result.surveys) > 1:
        tables.insert(0, surveys_table(result.surveys))
    pictures = [
        Picture(
            "The share of open resolvers accepted within so many challenges, under each rule.",
            lambda: chain_figure(result),
        ),
        Picture("How much a wider prefix adds to acceptance after one challenge.", lambda: coverage_figure(result)),
    ]
    return Section(
        "Open resolvers and their pools",
        list(_findings(result)),
        tables,
        notes=list(_notes(result)),
        pictures=[*(pictures if result.lengths.whole_chains else []), *estimate_pictures(result)],
        method=_METHOD,
        provenance=_provenance(result),
        guide=SURVEY,
        cautions=list(survey_cautions(result)),
        details=[*details, *harm_tables(result.harm, result.harm_by_as), *_details(result), *owner_tables(result)],
        is_lab=result.provenance.is_lab,
    )


def _details(result: SurveyResult) -> list[Table]:
    return [
        Table(
            "Accepted after one challenge, by prefix length",
            ("Prefix", "Share"),
            [(prefix, percent(value)) for prefix, value in result.lengths.coverage.items()],
            "If any address in the challenged one's prefix may come back. /32 is that address alone.",
        ),
        Table(
            "The explicit rule, where learned pools expire",
            ("Hours kept", "Accepted after one challenge", "After two"),
            [(hours, percent(cdf[0]), percent(cdf[1])) for hours, cdf in result.lengths.expiring.items()],
            "The chains come evenly over the time that the scans ran. The paper found a change of a few percent.",
        ),
        Table("Pools by size", ("Addresses", "Pools"), list(_size_bands(result))),
        Table(
            "What RDNS addresses use",
            ("Feature", "Share"),
            [(label, percent(result.features.shares[name])) for name, label in _FEATURES.items()],
            f"Of the {result.features.of:,} that made a query of their own, and did not just pass on a client's.",
        ),
        Table(
            "Queries at the probe server",
            ("What became of them", "Count"),
            [(_ARRIVALS[name], count) for name, count in result.accounts.arrival_accounts.items() if count],
        ),
        Table(
            "Replies",
            ("Kind", "Count"),
            [(label, result.accounts.replies.get(name, 0)) for name, label in _REPLIES.items()]
            + [
                (label, result.accounts.targets[name])
                for name, label in _WITHOUT_REPLY.items()
                if result.accounts.targets[name]
            ],
            "A target counts once in each scan, under its best reply.",
        ),
    ]


def _findings(result: SurveyResult) -> Iterator[str]:
    lengths, pools = result.lengths, result.pools
    probes = sum(scan.done for scan in result.provenance.scans)
    yield finding(
        f"{result.resolvers.count:,} open resolvers asked through {pools.rdns_addresses:,} recursive server (RDNS) "
        "addresses.",
        f"They were found among {probes:,} probes. Attackers use open resolvers to "
        "amplify forged traffic. Where there are far fewer RDNS addresses, most just pass queries on.",
    )
    if result.recall:
        yield finding(
            result.recall.text,
            "The scan measured this by asking known resolvers again among its probes, and some of its failures calmly.",
        )
    yield from estimate_findings(result)
    if lengths.whole_chains:
        first = {name: percent(cdf[0]) for name, cdf in lengths.cdf.items()}
        yield finding(
            f"{percent(lengths.pooled_share)} of the open resolvers use a pool.",
            f"That is {lengths.pooled:,} of the {lengths.whole_chains:,} whose whole chain was seen. A server that "
            "expects the challenged address itself to come back would take these for forgers.",
        )
        yield finding(
            f"There are {pools.count:,} pools, which form {pools.groups:,} connected groups.",
            "Pools are counted by the address that asked first, so one service may give several. The number of groups "
            "is nearer to the number of services.",
        )
        yield finding(
            f"One challenge is enough for {first['basic']}. It is enough for {first['/24']} under the /24 rule, "
            f"{first['/16']} under the /16 rule and {first['explicit']} under the explicit one.",
            f"Each challenge costs a round trip. Of {lengths.whole_chains:,} open resolvers, {first['/24']} pay just "
            "one if the server takes any address in the challenged one's block of 256 for the same requester.",
        )
    if pools.mixed_family:
        change, whole = pools.family_change, lengths.whole_chains
        yield (
            f"{pools.mixed_family:,} chains hold both IPv4 and IPv6. The change of family alone accounts for "
            f"{100 * change.pooled / whole:.1f} points of the pooled share and {change.pools:,} of the pools. "
            "It takes "
            f"{100 * change.second_challenge / whole:.1f} points from the /24 and /16 figures."
        )
    yield from harm_findings(result.harm)
    if (onlookers := result.onlookers).targets:
        yield finding(
            f"Onlookers at {onlookers.addresses:,} addresses looked up {onlookers.targets:,} targets' probe names.",
            "They saw them go by, as security gear does. They resolve for no target, and are in no other figure.",
        )
    yield from owner_findings(result)


def _notes(result: SurveyResult) -> Iterator[str]:
    provenance = result.provenance
    if provenance.is_lab:
        yield LAB_NOTE
    yield from (f"Scan {scan.id} {pauses_text(scan.pauses)}." for scan in provenance.scans if scan.pauses)
    for survey in (survey for survey in result.surveys if len(survey.vantages) > 1):
        one, other = (f"{survey.name}@{vantage}" for vantage in survey.vantages[:2])
        yield f"This joins what was seen from {' and '.join(survey.vantages)}. To part them: `compare {one} {other}`."
    if again := result.resolvers.judged_again:
        yield (
            f"Stored replies were judged again: {again:,} of the open resolvers had been stored as no answer, by an "
            "older release or under another --answer-prefix."
        )
    offsets = [server.clock_offset for server in provenance.servers if server.clock_offset]
    if abs(ahead := max(offsets, key=abs, default=0)) >= AGREEING_SECONDS:
        way = "ahead of" if ahead > 0 else "behind"
        yield f"A probe server's clock was {abs(ahead):,.1f} s {way} the scanner's. The figures allow for that."
    if provenance.erased and not provenance.has_lost_rows:
        yield str(provenance.erased)
    if len(provenance.scans) > len(result.surveys):
        yield f"{len(provenance.scans)} scans are combined: an address counts as of the latest in which it was open."
    if result.lengths.whole_chains and None in result.lengths.cdf["basic"]:
        yield "The server cut chains short of seven challenges, so longer lengths are unmeasured."


def _totals(result: SurveyResult) -> Table:
    """The paper's counts are of all IPv4 at one time, so those of a sample or a union do not stand beside them."""
    rows: list[tuple[object, ...]] = [
        ("Open resolvers", result.resolvers.count, "10,300,000"),
        ("RDNS addresses", result.pools.rdns_addresses, "85,000"),
        ("Pools", result.pools.count, "5,300"),
        ("Pool groups", result.pools.groups, None),
        ("Pooled share", percent(result.lengths.pooled_share), "24%"),
    ]
    if len(result.surveys) > 1:
        return Table("Totals", ("", "In any survey"), [row[:2] for row in rows])
    if not result.estimate:
        return Table("Totals", ("", "This survey", "Paper, all IPv4, 2016"), rows)
    whole = [f"~{result.estimate.open_resolvers.value:,}", f"at least {result.pools.rdns_addresses:,}"]
    whole += [
        f"at least {result.pools.count:,}",
        None,
        f"~{percent(result.lengths.pooled_share)}" if result.lengths.whole_chains else None,
    ]
    rows = [(name, found, scaled, paper) for (name, found, paper), scaled in zip(rows, whole, strict=True)]
    return Table("Totals", ("", "In the sample", "In the whole range", "Paper, all IPv4, 2016"), rows)


def _chain_table(result: SurveyResult) -> Table:
    rows = []
    for scheme, cdf in result.lengths.cdf.items():
        paper = _PAPER_CDF[scheme]
        rows += [(scheme, *map(percent, cdf)), ("  paper, 2016", *paper, *[""] * (len(LENGTHS) - len(paper)))]
    note = (
        f"Of {result.lengths.whole_chains:,} open resolvers, the share that each rule accepts within so many "
        "challenges. 8+ holds the rest."
    )
    if several := result.pools.several_chains:
        note += f" For the {several:,} that finished several chains, one is drawn by lot."
    return Table("Challenges needed (the paper's Table 1)", ("Rule", *LENGTHS), rows, note)


def _kinds(result: SurveyResult) -> Table:
    kinds = {
        **result.resolvers.kinds,
        **({"unknown": result.resolvers.unknown_kind} if result.resolvers.unknown_kind else {}),
    }
    return Table(
        "Open resolvers by kind",
        ("Kind", "Count", "Share"),
        [(kind.replace("_", " "), n, percent(share(n, result.resolvers.count))) for kind, n in kinds.items()],
        "A resolver that asks from another address than it listens on looks like a forwarder.",
    )


def _size_bands(result: SurveyResult) -> Iterator[tuple[str, int]]:
    for low, high in _POOL_SIZES:
        label = f"over {low - 1}" if high is None else str(low) if low == high else f"{low} to {high}"
        yield label, sum(n for size, n in result.pools.sizes.items() if low <= size <= (high or size))


def _provenance(result: SurveyResult) -> list[Table]:
    scans = [
        (
            *(s.id, moment(s.started), s.zone, str(s.seed), s.shard, s.targets, s.counters.get("sent", 0)),
            *(f"{s.rate:,g}/s" if s.rate else "no limit", s.counters.get("send_failures", 0)),
            *(
                s.counters.get("kernel_drops", 0),
                " ".join(d[:8] for d in s.blocklist_digests) or None,
                s.version,
            ),
        )
        for s in result.provenance.scans
    ]
    servers = [
        (
            *(moment(s.started), s.max_chain, s.stored, s.counters.get("kernel_drops", 0)),
            *(s.counters.get("rows_dropped", 0), s.closed, s.version, s.clock_offset),
        )
        for s in result.provenance.servers
    ]
    scan_header = "Scan,Started (UTC),Zone,Seed,Shard,Targets,Sent,Rate,Failed,Drops,Blocklists,Version"
    server_header = (
        "Started (UTC),Longest chain,Arrivals,Kernel drops,Rows dropped,Stopped cleanly,Version,Clock ahead (s)"
    )
    return [
        Table("Scans", scan_header.split(","), scans),
        Table("Probe server", server_header.split(","), servers),
    ]


def chain_figure(result: SurveyResult) -> "Figure":
    figure, axes = chart("Challenges", "Open resolvers accepted", shares=True)
    for (scheme, cdf), marker in zip(result.lengths.cdf.items(), "osD^", strict=True):
        axes.plot(LENGTHS, [float("nan") if value is None else value for value in cdf], marker=marker, label=scheme)
    paper = [float(text.rstrip("%")) / 100 for text in _PAPER_CDF["basic"]]
    axes.plot(LENGTHS, paper, ":", color="grey", label="basic, paper 2016")
    axes.legend(frameon=False)
    return figure


def coverage_figure(result: SurveyResult) -> "Figure":
    figure, axes = chart("Prefix that counts as one pool", "Accepted after one challenge", shares=True)
    lengths = [int(prefix[1:]) for prefix in result.lengths.coverage]
    axes.plot(lengths, [value or 0 for value in result.lengths.coverage.values()], marker="o")
    axes.set_xticks(lengths, list(result.lengths.coverage))
    axes.invert_xaxis()
    return figure
