"""The survey's findings, tables and figures."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..profile.view import profile_section
from ..views.drawing import chart
from ..views.reading import SURVEY
from ..views.sections import Picture, Section, Table, finding, moment, percent, share
from .cautions import cautions, doubts_about_the_count
from .pools import Pools
from .study_view import study_findings, study_pictures, study_tables
from .who_view import who_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    "repeated": "Sent again, given up, or a third party's look-up",
    "unfinished": "Of a probe with no finished chain",
    "without_answer": "Of a target that did not return the answer",
    "late": "Repeated long after the probe",
    "checks": "The scanner's checks of its path",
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
    "Each target got one query, or more if the scan went back after a fault. The probe server answered with CNAME "
    "challenges until a requester repeated, up to seven times. An open resolver is a target that returned the final "
    "answer.",
    "Every finished chain counts towards RDNS addresses and pools. Where a probe finished several, one drawn by lot "
    "stands for it in the shares. A pool group is a set of RDNS addresses that chains connect.",
    "An open resolver is pooled if its chain holds two or more addresses. A pool is all such chains with one "
    "first address. The explicit rule replays the chains in a seeded random order, starting with no "
    "knowledge. The /24 and /16 rules accept a requester in the prefix of an earlier one (/48 and /32 for IPv6).",
)


def survey_sections(result: Pools) -> list[Section]:
    return [pools_section(result), *([profile_section(result.profile)] if result.profile else [])]


def pools_section(result: Pools) -> Section:
    tables = [_totals(result), *study_tables(result), _chain_table(result), _kinds(result)]
    tables += [
        Table(
            "Accepted after one challenge, by prefix length",
            ("Prefix", "Share"),
            [(prefix, percent(value)) for prefix, value in result.coverage.items()],
            "If any address in the challenged one's prefix may come back. /32 is that address alone.",
        ),
        Table("Pools by size", ("Addresses", "Pools"), list(_size_bands(result))),
        Table(
            "What RDNS addresses use",
            ("Feature", "Share"),
            [(label, percent(result.features[name])) for name, label in _FEATURES.items()],
            f"Of the {result.features_of:,} that made a query of their own, and did not just pass on a client's.",
        ),
        Table(
            "Queries at the probe server",
            ("What became of them", "Count"),
            [(_ARRIVALS[name], count) for name, count in result.arrival_accounts.items() if count],
        ),
        Table(
            "Replies",
            ("Kind", "Count"),
            [(label, result.replies.get(name, 0)) for name, label in _REPLIES.items()]
            + [(label, result.targets[name]) for name, label in _WITHOUT_REPLY.items() if result.targets[name]],
            "A target counts once in each scan, under its best reply.",
        ),
    ]
    tables += who_tables(result)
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
        list(cautions(result)),
        [*(pictures if result.whole_chains else []), *study_pictures(result)],
        _METHOD,
        _provenance(result),
        SURVEY,
    )


def _findings(result: Pools) -> Iterator[str]:
    yield finding(
        f"{result.open_resolvers:,} open resolvers asked through {result.rdns_addresses:,} recursive server (RDNS) "
        "addresses.",
        f"They were found among {sum(scan.done for scan in result.scans):,} probes. Attackers use open resolvers to "
        "amplify forged traffic. Where there are far fewer RDNS addresses, most just pass queries on.",
    )
    yield from study_findings(result)
    yield from doubts_about_the_count(result)
    if result.whole_chains:
        first = {name: percent(cdf[0]) for name, cdf in result.chain_cdf.items()}
        yield finding(
            f"{percent(result.pooled_share)} of the open resolvers use a pool.",
            f"That is {result.pooled:,} of the {result.whole_chains:,} whose whole chain was seen. A server that "
            "expects the challenged address itself to come back would take these for forgers.",
        )
        yield finding(
            f"There are {result.pools:,} pools, which form {result.pool_groups:,} connected groups.",
            "Pools are counted by the address that asked first, so one service may give several. The number of groups "
            "is nearer to the number of services.",
        )
        yield finding(
            f"One challenge is enough for {first['basic']}. It is enough for {first['/24']} under the /24 rule, "
            f"{first['/16']} under the /16 rule and {first['explicit']} under the explicit one.",
            f"Each challenge costs a round trip. Of {result.whole_chains:,} open resolvers, {first['/24']} pay just "
            "one if the server takes any address in the challenged one's block of 256 for the same requester.",
        )
    if result.mixed_family:
        change, whole = result.family_change, result.whole_chains
        yield (
            f"{result.mixed_family:,} chains hold both IPv4 and IPv6. The change of family alone accounts for "
            f"{100 * change.pooled / whole:.1f} points of the pooled share and {change.pools:,} of the pools. "
            "It takes "
            f"{100 * change.second_challenge / whole:.1f} points from the /24 and /16 figures."
        )


def _totals(result: Pools) -> Table:
    """The paper's counts are of all IPv4 at one time, so those of a sample or a union do not stand beside them."""
    rows: list[tuple[object, ...]] = [
        ("Open resolvers", result.open_resolvers, "10,300,000"),
        ("RDNS addresses", result.rdns_addresses, "85,000"),
        ("Pools", result.pools, "5,300"),
        ("Pool groups", result.pool_groups, None),
        ("Pooled share", percent(result.pooled_share), "24%"),
    ]
    if len(result.surveys) > 1:
        return Table("Totals", ("", "In any survey"), [row[:2] for row in rows])
    if not result.estimate:
        return Table("Totals", ("", "This survey", "Paper, all IPv4, 2016"), rows)
    whole = [f"~{result.estimate.open_resolvers.value:,}", f"at least {result.rdns_addresses:,}"]
    whole += [f"at least {result.pools:,}", None, f"~{percent(result.pooled_share)}" if result.whole_chains else None]
    rows = [(name, found, scaled, paper) for (name, found, paper), scaled in zip(rows, whole, strict=True)]
    return Table("Totals", ("", "In the sample", "In the whole range", "Paper, all IPv4, 2016"), rows)


def _chain_table(result: Pools) -> Table:
    rows = []
    for scheme, cdf in result.chain_cdf.items():
        paper = _PAPER_CDF[scheme]
        rows += [(scheme, *map(percent, cdf)), ("  paper, 2016", *paper, *[""] * (len(LENGTHS) - len(paper)))]
    note = f"Of {result.whole_chains:,} open resolvers, the share that each rule accepts within so many challenges."
    note += " 8+ holds the rest."
    return Table("Challenges needed (the paper's Table 1)", ("Rule", *LENGTHS), rows, note)


def _kinds(result: Pools) -> Table:
    kinds = {**result.kinds, **({"unknown": result.unknown_kind} if result.unknown_kind else {})}
    return Table(
        "Open resolvers by kind",
        ("Kind", "Count", "Share"),
        [(kind.replace("_", " "), n, percent(share(n, result.open_resolvers))) for kind, n in kinds.items()],
        "A resolver that asks from another address than it listens on looks like a forwarder.",
    )


def _size_bands(result: Pools) -> Iterator[tuple[str, int]]:
    for low, high in _POOL_SIZES:
        label = f"over {low - 1}" if high is None else str(low) if low == high else f"{low} to {high}"
        yield label, sum(n for size, n in result.pool_sizes.items() if low <= size <= (high or size))


def _provenance(result: Pools) -> list[Table]:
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
        for s in result.scans
    ]
    servers = [
        (
            *(moment(s.started), s.max_chain, s.stored, s.counters.get("kernel_drops", 0)),
            *(s.counters.get("rows_dropped", 0), s.closed, s.version),
        )
        for s in result.servers
    ]
    scan_header = "Scan,Started (UTC),Zone,Seed,Shard,Targets,Sent,Rate,Failed,Drops,Blocklists,Version"
    server_header = "Started (UTC),Longest chain,Arrivals,Kernel drops,Rows dropped,Stopped cleanly,Version"
    return [
        Table("Scans", scan_header.split(","), scans),
        Table("Probe server", server_header.split(","), servers),
    ]


def chain_figure(result: Pools) -> "Figure":
    figure, axes = chart("Challenges", "Open resolvers accepted", shares=True)
    for (scheme, cdf), marker in zip(result.chain_cdf.items(), "osD^", strict=True):
        axes.plot(LENGTHS, [float("nan") if value is None else value for value in cdf], marker=marker, label=scheme)
    paper = [float(text.rstrip("%")) / 100 for text in _PAPER_CDF["basic"]]
    axes.plot(LENGTHS, paper, ":", color="grey", label="basic, paper 2016")
    axes.legend(frameon=False)
    return figure


def coverage_figure(result: Pools) -> "Figure":
    figure, axes = chart("Prefix that counts as one pool", "Accepted after one challenge", shares=True)
    lengths = [int(prefix[1:]) for prefix in result.coverage]
    axes.plot(lengths, [value or 0 for value in result.coverage.values()], marker="o")
    axes.set_xticks(lengths, list(result.coverage))
    axes.invert_xaxis()
    return figure
