"""How many ASes share a block, and how long announced prefixes are (the paper's section V-A)."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from ...base.errors import DnsurveyError
from ...inputs.as_tables.table import AsTable
from ...inputs.ranges import prefixes_of
from ...protocol.dpar import FAMILIES, Family
from ..views.drawing import chart
from ..views.reading import PREFIXES
from ..views.sections import Picture, Section, Table, finding, percent, share

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLOCKS = {4: (8, 16), 6: (32, 40, 48)}
_PAPER_BLOCKS = {
    "/8": "mean 700",
    "/16": "mean 8.4, median 2",
    "/32": "83% one AS",
    "/40": "74% one AS",
}


class _Lengths(NamedTuple):
    """Prefix lengths, from the shortest to the longest, as a share of others."""

    part: tuple[int, int]
    whole: tuple[int, int]
    paper: str


_SHARES = {
    4: {
        "/16-/24 of all": _Lengths((16, 24), (0, 32), "the vast majority"),
        "/14-/15 of /0-/15": _Lengths((14, 15), (0, 15), "82% of 1,995"),
        "/22-/24 of /17-/24": _Lengths((22, 24), (17, 24), "82% of 309,000"),
    },
    6: {
        "/40-/48 of all": _Lengths((40, 48), (0, 128), "nearly half"),
        "/0-/31 of all": _Lengths((0, 31), (0, 128), "10%"),
        "/46-/48 of /41-/48": _Lengths((46, 48), (41, 48), "83% of 25,987"),
    },
}


@dataclass(frozen=True)
class Blocks:
    """How many ASes announce a strictly more specific prefix, over the blocks of one size."""

    mean: float | None
    median: float | None
    blocks: int  # those with a more specific prefix
    one_as_share: float | None
    histogram: dict[int, int]


@dataclass(frozen=True)
class LengthShare:
    share: float | None
    of: int


@dataclass(frozen=True)
class FamilyPrefixes:
    table_kind: str | None  # "announcements", or "ranges" that were cut into prefixes
    ases_per_block: dict[str, Blocks]
    prefix_lengths: dict[int, int]
    shares: dict[str, LengthShare]


@dataclass(frozen=True)
class Prefixes:
    """The ASes for each block and the prefix lengths, for each address family."""

    ipv4: FamilyPrefixes
    ipv6: FamilyPrefixes

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def present(self) -> dict[str, FamilyPrefixes]:
        """The families that the tables cover, by label."""
        return {label: part for label, part in (("IPv4", self.ipv4), ("IPv6", self.ipv6)) if part.table_kind}


def analyse_prefixes(tables: Sequence[AsTable]) -> Prefixes:
    return Prefixes(**{name: _family(family, tables) for name, family in FAMILIES.items()})


def _family(family: Family, tables: Sequence[AsTable]) -> FamilyPrefixes:
    announced: dict[tuple[int, int], tuple[int, ...]] = {}
    kinds = set()
    for table in tables:
        for route in table.routes:
            if route.span.bits == family.bits:
                kinds.add("ranges" if table.flattened else "announcements")
                for prefix in prefixes_of(route.span):
                    announced[prefix] = announced.get(prefix, ()) + route.origins
    if len(kinds) > 1:
        raise DnsurveyError(f"the tables mix IPv{family.version} ranges and announcements, which count differently")
    lengths = Counter(length for _, length in announced)

    def between(low: int, high: int) -> int:
        return sum(lengths[length] for length in range(low, high + 1))

    def blocks(size: int) -> Blocks:
        inside: defaultdict[int, set[int]] = defaultdict(set)
        for (first, length), origins in announced.items():
            if length > size:
                inside[first >> family.bits - size].update(origins)
        counts = sorted(map(len, inside.values()))
        median = statistics.median(counts) if counts else None
        return Blocks(
            share(sum(counts), len(counts)),
            median,
            len(counts),
            share(counts.count(1), len(counts)),
            dict(Counter(counts)),
        )

    return FamilyPrefixes(
        next(iter(kinds), None),
        {f"/{size}": blocks(size) for size in _BLOCKS[family.version]},
        dict(sorted(lengths.items())),
        {
            key: LengthShare(share(between(*part), between(*whole)), between(*whole))
            for key, (part, whole, _) in _SHARES[family.version].items()
        },
    )


def _sharing(label: str, part: FamilyPrefixes) -> str:
    base = f"/{FAMILIES[label.lower()].base}"
    found = part.ases_per_block[base]
    shared = f" Of the {found.blocks:,} with smaller prefixes inside, {percent(found.one_as_share)} have just one AS."
    return f"The ASes in one {base} must agree on its record." + shared * bool(found.blocks)


def prefixes_section(result: Prefixes) -> Section:
    parts = result.present.items()
    paper = {key: lengths.paper for shares in _SHARES.values() for key, lengths in shares.items()}
    blocks = [
        (f"{label} {size}", b.blocks, b.mean, b.median, percent(b.one_as_share), _PAPER_BLOCKS.get(size))
        for label, part in parts
        for size, b in part.ases_per_block.items()
    ]
    shares = [
        (f"{label} {key}", percent(s.share), s.of, paper[key])
        for label, part in parts
        for key, s in part.shares.items()
    ]
    return Section(
        "Announced prefixes",
        [
            finding(
                f"{label}: {sum(part.prefix_lengths.values()):,} prefixes, from a table of {part.table_kind}.",
                _sharing(label, part),
            )
            for label, part in parts
        ]
        + [f"The table has no {label} rows." for label in ("IPv4", "IPv6") if label not in result.present],
        [
            Table(
                "ASes that announce inside a block",
                ("Block", "Blocks", "Mean", "Median", "One AS", "Paper, 2021"),
                blocks,
                "The paper read iptoasn's table. Its figure for /48s, nearly all with one AS, is of /48 prefixes, "
                "and not of blocks with longer prefixes inside.",
            ),
            Table("Prefix lengths", ("Lengths", "Share", "Of", "Paper, 2021"), shares),
        ],
        [
            f"The {label} table holds flattened ranges, which never overlap. They are cut here into the fewest "
            "prefixes. That gives more ASes for each block than real announcements do. The paper read such a table too."
            for label, part in parts
            if part.table_kind == "ranges"
        ],
        [
            Picture("ASes for each block (the paper's Figure 4).", lambda: ases_figure(result)),
            Picture("Prefix lengths (the paper's Figure 5).", lambda: lengths_figure(result)),
        ],
        [
            "A block's ASes are those that announce a strictly more specific prefix in it. "
            "Blocks with none are left out."
        ],
        guide=PREFIXES,
    )


def _cumulative(histogram: dict[int, int]) -> tuple[list[int], list[float]]:
    total, values = sum(histogram.values()), sorted(histogram)
    return values, [sum(n for other, n in histogram.items() if other <= value) / total for value in values]


def ases_figure(result: Prefixes) -> "Figure":
    figure, axes = chart("ASes in the block", "Blocks, cumulative", shares=True)
    for label, part in result.present.items():
        for size, blocks in part.ases_per_block.items():
            if blocks.blocks:
                axes.step(
                    *_cumulative(blocks.histogram), where="post", marker=".", markevery=[0], label=f"{label} {size}"
                )
    axes.set(xscale="log", xlim=(0.9, None), ylim=(0, 1.03))
    if axes.lines:
        axes.legend(frameon=False)
    return figure


def lengths_figure(result: Prefixes) -> "Figure":
    figure, axes = chart("Prefix length", "Prefixes, cumulative", shares=True)
    for label, part in result.present.items():
        axes.step(*_cumulative(part.prefix_lengths), where="post", marker=".", label=label)
    axes.set(xlim=(0, 64), ylim=(0, 1.03))
    if axes.lines:
        axes.legend(frameon=False)
    return figure
