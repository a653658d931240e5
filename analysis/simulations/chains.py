"""Chain lengths for the query and answer sizes in real traffic: the paper's Table 2 and its padding figure."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.errors import DnsurveyError, InputError
from ...inputs.captures.reader import files_under, read_capture
from ...inputs.captures.sinks import SizePairs
from ...inputs.compression import Unpacked
from ...protocol.rule import MAX_CHAIN, Rule
from ..views.drawing import chart
from ..views.sections import Picture, Section, Table, percent
from .rounds import Accounting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCHEMES = {"nullification": "off", "basic": "basic", "aggressive": "aggressive"}
PADDINGS = range(0, 1201, 10)
PAPER = {
    "nullification": ("44.5%", "72.8%", "92.0%", "96.6%", "97.8%", "98.5%", "~100%"),
    "basic": ("72.3%", "92.2%", "97.8%", "98.9%", "99.2%", "99.4%", "~100%"),
}


@dataclass(frozen=True)
class Chains:
    """How many challenges the captured queries would take, if no requester ever repeated."""

    pairs: int
    at_once: float
    chain_cdf: dict[str, list[float]]  # within 1 to 7 challenges, then 8 or more
    padding: dict[int, float]  # the share answered at once, by bytes added
    signed: int
    left_out: dict[str, int]
    packets: dict[str, int]
    cut_short: list[str]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def _refuse(error: InputError) -> None:
    raise error


def simulate_chains(paths: Sequence[Path], accounting: Accounting, port: int = 53) -> Chains:
    sink, packets, cut_short = SizePairs(), Counter[str](), []
    for path in (file for given in paths for file in files_under(given, _refuse)):
        for member in Unpacked(path).members():
            capture = read_capture(path / member.name, sink, port, member=member)
            packets.update(capture.packets)
            cut_short += [str(path / member.name)] * capture.cut_short
    if not (total := sum(sink.pairs.values())):
        raise DnsurveyError(f"the captures hold no UDP query to port {port} together with its whole response")
    weights = np.array(list(sink.pairs.values()))

    def shares(rows: list[list[float]]) -> list[float]:
        return (weights @ np.array(rows) / total).tolist()

    within = {
        name: shares([list(islice(accounting.cumulative(scheme, *sizes), MAX_CHAIN + 1)) for sizes in sink.pairs])
        for name, scheme in SCHEMES.items()
    }
    rule = Rule(threshold=accounting.threshold)
    padded = shares([[rule.chance(query + n, query + n, answer) for n in PADDINGS] for query, answer in sink.pairs])
    left_out = {
        "unanswered_queries": sink.queries - total - sink.truncated,
        "unmatched_responses": sink.unmatched_responses,
        "truncated": sink.truncated,
    }
    return Chains(
        total,
        within["nullification"][0],
        {name: [*cdf[1:], 1.0] for name, cdf in within.items()},
        dict(zip(PADDINGS, padded, strict=True)),
        sink.with_rrsig,
        left_out,
        dict(packets),
        cut_short,
    )


def chains_section(result: Chains) -> Section:
    cdf = result.chain_cdf
    rows = [
        (n + 1, *(percent(cdf[name][n]) for name in SCHEMES), *(column[n] for column in PAPER.values()))
        for n in range(MAX_CHAIN)
    ]
    header = ("Challenges", "Nullification", "Basic", "Aggressive", "Paper, nullification", "Paper, basic")
    counts = [(name.replace("_", " "), count) for name, count in result.packets.items()]
    left_out = ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in result.left_out.items())

    def lengths() -> "Figure":
        figure, axes = chart("Challenges", "Queries answered", shares=True)
        for name, shares in cdf.items():
            axes.plot(range(1, MAX_CHAIN + 1), shares[:-1], marker="o", label=name)
        axes.legend(frameon=False)
        return figure

    def padding() -> "Figure":
        figure, axes = chart("Bytes of padding", "Answered without a challenge", shares=True)
        axes.plot(list(result.padding), list(result.padding.values()))
        return figure

    return Section(
        "Chains",
        [
            f"Of {result.pairs:,} answers over UDP, {percent(cdf['nullification'][0])} are nullified within one"
            " challenge, even if no requester ever repeats.",
            f"70 bytes of padding would nullify {percent(result.padding[70])} at once; the paper has 50%.",
        ],
        [Table("Cumulative share answered", header, rows), Table("Packets", ("", "Count"), counts)],
        [
            f"Left out: {left_out}.",
            *[f"{result.signed:,} answers are signed; the guard would truncate those."] * bool(result.signed),
            *(f"{path} is cut short." for path in result.cut_short),
        ],
        [Picture("Chain lengths", lengths), Picture("What padding buys", padding)],
    )
