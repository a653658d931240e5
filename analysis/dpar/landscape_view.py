"""The landscape's findings, tables and map."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import astuple
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ...protocol.dpar import FAMILIES
from ..views.drawing import COLOURS, chart
from ..views.reading import LANDSCAPE
from ..views.sections import Picture, Section, Table, finding, percent, share
from .accounts import packets_table
from .cautions import LABELS
from .landscape import FamilyLandscape, Landscape

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOP = 15

_HEADER = ("", "IPv4", "Paper, IPv4", "IPv6", "Paper, IPv6")
_MAX_DAYS = 31
_STRATEGIES = {
    "dominant": "Under this strategy a subnet takes the policy that suits most of its clients.",
    "least-secure": "Under this strategy a subnet says cookie only if each of its UDP clients has used cookies.",
}

# Davis and Deccio, "Advertising DNS Protocol Use to Mitigate DDoS Attacks": DITL 2020, Table I.
_PAPER_UNIFORMITY = {
    "one_client": ("One client", 1_004_614, 114_303),
    "all_udp": ("All UDP", 1_543_122, 67_065),
    "all_cookie": ("All cookie", 9_564, 3_602),
    "all_tcp": ("All TCP", 3_659, 0),
    "favor_udp": ("Favour UDP", 241_031, 5_853),
    "favor_cookie": ("Favour cookies", 11_674, 1_535),
    "favor_tcp": ("Favour TCP", 1_531, 0),
    "no_favor": ("No favourite", 51_970, 2_678),
}
_METHOD = (
    "Bases are /16 and /40; subnets are /24 and /48. A client's class is cookie if any of its UDP queries had "
    "a cookie, else udp if it sent any UDP query, else tcp.",
    "A subnet without clients can publish none. Otherwise it takes the commoner of udp and cookie among its "
    "clients (dominant), or udp if one client needs it (least-secure). A base takes the commonest policy of its "
    "256 subnets, and each subnet that differs is a delegation. Ties go to the less strict policy.",
    "A client is established if its address is public, it sent at least two queries, and it did not both come and "
    "leave during floods whose sources repeat.",
    "A subnet counts as idle only because these captures show no query from it.",
)


def landscape_section(result: Landscape) -> Section:
    families = {LABELS[name]: family for name, family in result.families.items()}
    details = [_thresholds(families), _strategies(families), _uniformity(result), _cost(families), *_groups(families)]
    sources = [
        (s.name, len(s.sites), s.files, sum(s.packets.values()), s.masked or s.scrambled, not s.excluded)
        for s in result.sources
    ]
    packets = sum((Counter(source.packets) for source in result.sources if not source.excluded), Counter())
    pictures = [
        Picture("Each IPv4 /16's policy, along a Hilbert curve. Numbers mark /8s.", lambda: policy_map(result)),
        Picture("How alike the clients of an active subnet are.", lambda: uniformity_figure(result)),
    ]
    return Section(
        "The DPAR landscape",
        list(_findings(result, families)) or ["No client was counted. Add captures with `dnsurvey dpar ingest`."],
        tables=[_totals(result)] if result.sources else [],
        details=details if result.sources else [],
        cautions=result.cautions,
        notes=result.notes,
        is_lab=result.is_lab,
        pictures=pictures if result.ipv4.clients or result.ipv6.clients else [],
        method=[f"The captures are of {', '.join(result.periods) or 'no day'}.", *_METHOD],
        provenance=[
            Table("Sources", ("Source", "Sites", "Files", "Packets", "Addresses look anonymised", "Used"), sources),
            packets_table(packets),
        ],
        guide=LANDSCAPE,
    )


def _findings(result: Landscape, families: dict[str, FamilyLandscape]) -> Iterator[str]:
    for label, family in families.items():
        if family.clients:
            sizes = FAMILIES[label.lower()]
            yield finding(
                f"{label}: {family.clients:,} clients in {family.active_subnets:,} /{sizes.subnet}s and "
                f"{family.active_bases:,} /{sizes.base}s need {family.delegations:,} delegations "
                f"under the {result.strategy} strategy.",
                f"Each delegation is one more record to publish and to look up. {_STRATEGIES[result.strategy]}",
            )
    if result.ipv4.clients:
        yield finding(
            f"{percent(result.ipv4.none_share_bases)} of all IPv4 /16s and {percent(result.ipv4.none_share_subnets)} "
            "of all /24s sent no query here, and could publish the policy none.",
            "Servers could then drop every query that claims such an address. A short or narrow capture overstates "
            "this, since it misses clients. By the established clients alone, "
            f"{percent(1 - result.ipv4.established.active_bases / 2**16)} of the /16s could.",
        )
    records = [family.strategies[result.strategy] for family in families.values()]
    if hit := sum(each.clients_hit for each in records):
        yield finding(
            f"In {sum(each.subnets_hit for each in records):,} of the "
            f"{sum(each.subnet_policies['cookie'] for each in records):,} cookie subnets, {hit:,} clients also sent "
            "queries without a cookie, which would be dropped.",
            "One address can hide several programs, so no strategy suits every client. `dpar try` counts the cost on "
            "later traffic.",
        )


def _totals(result: Landscape) -> Table:
    def row(label: str, value: Callable[[FamilyLandscape], object], *paper: object) -> tuple[object, ...]:
        return label, value(result.ipv4), paper[0], value(result.ipv6), paper[1]

    rows = [
        row("Clients", lambda f: f.clients, None, None),
        row("Active bases", lambda f: f.active_bases, 38_002, 56_891),
        row("Active subnets", lambda f: f.active_subnets, 2_867_165, 195_036),
        row("Bases that can publish none", lambda f: percent(f.none_share_bases), "42%", "~100%"),
        row("Subnets that can publish none", lambda f: percent(f.none_share_subnets), "83%", "~100%"),
        row("Median clients for each active base", lambda f: f.median_clients_per_base, 60, None),
        row("Delegations", lambda f: f.delegations, 2_160_807, 193_680),
        row("Delegations for each active base", lambda f: share(f.delegations, f.active_bases), 57, 3.4),
        row("Established: clients", lambda f: f.established.clients, None, None),
        row("Established: active bases", lambda f: f.established.active_bases, None, None),
        row("Established: active subnets", lambda f: f.established.active_subnets, None, None),
        row("Established: delegations", lambda f: f.established.delegations, None, None),
    ]
    note = "The paper used DITL 2020 and the dominant strategy. Established leaves out special and one-off sources."
    return Table(f"Totals ({result.strategy})", _HEADER, rows, note)


def _thresholds(families: dict[str, FamilyLandscape]) -> Table:
    rows = [(label, *row.values()) for label, family in families.items() if family.clients for row in family.thresholds]
    header = ("", "Least queries", "Least days", "Clients", "Active bases", "Active subnets", "Delegations")
    note = "Real clients are also seen only once, so a higher threshold loses some of them with the forged ones."
    return Table("Public clients, by how much they were seen", header, rows, note)


def _strategies(families: dict[str, FamilyLandscape]) -> Table:
    rows = [
        (f"{label}, {name}", *r.base_policies.values(), r.delegations, r.records, r.clients_hit, r.queries_dropped)
        for label, family in families.items()
        for name, r in family.strategies.items()
    ]
    header = ("", "none, with delegations", "udp", "cookie", "Delegations", "Records", "Clients hit", "Queries dropped")
    note = (
        "Records count every IPv4 base, or every active IPv6 base, and the delegations. The drops are of this traffic."
    )
    return Table("Policies of active bases", header, rows, note)


def _groups(families: dict[str, FamilyLandscape]) -> Iterator[Table]:
    for label, family in families.items():
        for title, heading, groups in (("AS", "AS", family.by_as), ("country", "Country", family.by_country)):
            rows = [astuple(group) for group in (groups or [])[:TOP]]
            yield Table(f"{label} clients by {title}", (heading, "Clients", "Subnets", "Cookie subnets"), rows)


def _uniformity(result: Landscape) -> Table:
    def column(counts: list[int], all_subnets: int) -> list[str]:
        """Each share is of the heading above it, as in the paper."""
        active, several, mixed = sum(counts), sum(counts[1:]), sum(counts[4:])
        parts = [(all_subnets - active, all_subnets), (active, all_subnets), (counts[0], active), (several, active)]
        parts += [*((n, several) for n in counts[1:4]), (mixed, several), *((n, mixed) for n in counts[4:])]
        return [f"{f'{n:.1e}' if n > 1e9 else f'{n:,}'} ({percent(share(n, of))})" for n, of in parts]

    names, paper4, paper6 = map(list, zip(*_PAPER_UNIFORMITY.values(), strict=True))
    labels = ["No clients", "Some clients", names[0], "Several clients", *names[1:4], "Mixed", *names[4:]]
    ours4, ours6 = ([family.uniformity[key] for key in _PAPER_UNIFORMITY] for family in (result.ipv4, result.ipv6))
    columns = (column(ours4, 2**24), column(paper4, 2**24), column(ours6, 2**48), column(paper6, 2**48))
    note = "Shares are of all subnets, then of those with some clients, then with several, and last of the mixed ones."
    return Table(
        "Uniformity within subnets (the paper's Table I)", _HEADER, list(zip(labels, *columns, strict=True)), note
    )


def _cost(families: dict[str, FamilyLandscape]) -> Table:
    rows = [
        (f"{day.day} {label}", *astuple(day)[1:], percent(share(day.most_lookups, day.queries)))
        for label, family in families.items()
        for day in family.days[-_MAX_DAYS:]
    ]
    paper = ("  paper, a campus", 4_298_078, 15_246, 978, 3_788, 978, 4_766, "0.1% (derived)")
    header = ("Day (UTC)", "Queries", "Addresses", "Bases", "Subnets", "Least look-ups", "Most", "Most, of queries")
    note = f"With a TTL of one day. The last {_MAX_DAYS} days at most; the JSON has them all."
    note += (
        " The campus's 0.1% is derived here, from the queries that its authoritative servers received. The paper says"
        ' "less than 0.02%", of all queries sent or received, its resolver\'s included.'
    )
    return Table("What enforcement would cost a server", header, [*rows, paper], note)


def hilbert(indices: NDArray[np.int64], order: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The column and row of each index on a curve that fills a square of side 2**order."""
    x, y = np.zeros_like(indices), np.zeros_like(indices)
    for level in range(order):
        side, quadrant = 1 << level, indices >> 2 * level & 3
        x, y = (
            np.choose(quadrant, [y, x, x + side, 2 * side - 1 - y]),
            np.choose(quadrant, [x, y + side, y + side, side - 1 - x]),
        )
    return x, y


def policy_map(result: Landscape) -> "Figure":
    """Each IPv4 base's policy, along a Hilbert curve."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    shades = {"no clients": "#eef0f3", "none, with\ndelegations": COLOURS[5], "udp": COLOURS[1], "cookie": COLOURS[2]}
    shade_of = {"none": 1, "udp": 2, "cookie": 3}
    grid = np.zeros((256, 256), np.uint8)
    x, y = hilbert(np.array(list(result.ipv4_bases), np.int64), 8)
    grid[y, x] = [shade_of[policy] for policy in result.ipv4_bases.values()]
    figure, axes = chart("", "")
    axes.imshow(grid, cmap=ListedColormap(list(shades.values())), vmin=0, vmax=3, interpolation="none")
    axes.set_axis_off()
    for first in range(0, 256, 16):
        x, y = hilbert(np.array([first << 8]), 8)
        axes.text(x[0] // 16 * 16 + 8, y[0] // 16 * 16 + 8, str(first), ha="center", va="center", fontsize=7)
    handles = [Patch(color=colour, label=label) for label, colour in shades.items()]
    axes.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
    return figure


def uniformity_figure(result: Landscape) -> "Figure":
    figure, axes = chart("", "Share of active subnets", shares=True)
    places = np.arange(len(_PAPER_UNIFORMITY))
    for offset, label, family in ((-0.2, "IPv4", result.ipv4), (0.2, "IPv6", result.ipv6)):
        heights = [share(family.uniformity[key], family.active_subnets) or 0 for key in _PAPER_UNIFORMITY]
        axes.bar(places + offset, heights, 0.4, label=label)
    axes.set_xticks(places, [name for name, *_ in _PAPER_UNIFORMITY.values()], rotation=35, ha="right")
    axes.legend(frameon=False)
    return figure
