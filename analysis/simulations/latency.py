"""CGuard's mean resolution time as more queries come under attack: its paper's Figure 4.

An attacked query walks down the channels, and pays for each one that it tries. The paper samples this model. Its mean
has a closed form, which is what is given here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from ...base.errors import DnsurveyError
from ...db.rounds import RoundChoice, all_rounds, chosen_round
from ...db.store import Database
from ..channels.support import analyse_channels
from ..channels.verdicts import domain_verdicts, picked
from ..views.drawing import chart
from ..views.sections import Picture, Section, Table, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPER_MS = {"udp": 30.0, "lts": 30.0, "dnssec": 300.0, "tcp": 60.0, "udq": 40.0, "public": 55.0}
PAPER_SUPPORT = {"lts": 0.85, "dnssec": 0.01, "tcp": 0.85, "udq": 0.85}
ATTACKED = [step / 10 for step in range(11)]


@dataclass(frozen=True)
class Latency:
    """The mean resolution time for each share of queries under attack."""

    source: str  # paper or database
    channel_ms: dict[str, float]
    picks: dict[str, float]
    attacked: list[float]
    mean_ms: list[float]
    modelled: list[str]
    remembered_ms: list[float]  # if the resolver always knew which channels fail
    break_even: float | None  # the share under attack beyond which always using TCP is quicker

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def _modelled(source: str, times: Mapping[str, float], picks: dict[str, float], notes: list[str]) -> Latency:
    """`picks` is in the order in which the channels are tried."""

    def means(attacked_ms: float) -> list[float]:
        return [(1 - share) * times["udp"] + share * attacked_ms for share in ATTACKED]

    until_picked = accumulate(times[channel] for channel in picks)
    walking = sum(ms * share for ms, share in zip(until_picked, picks.values(), strict=True))
    remembering = sum(times[channel] * share for channel, share in picks.items())
    udp, tcp = times["udp"], times["tcp"]
    break_even = 0.0 if udp >= tcp else (tcp - udp) / (walking - udp) if walking > tcp else None
    notes = ["A channel that fails costs its whole time, and a public resolver is the last resort.", *notes]
    return Latency(source, dict(times), picks, ATTACKED, means(walking), notes, means(remembering), break_even)


def simulate_latency(db: Path | None, order: Sequence[str], round_id: RoundChoice = None) -> Latency:
    """The model with a round's measurements or, without a database, with the paper's figures."""
    if db is None:
        if round_id is not None:
            raise DnsurveyError("a round needs a database; name one with --db")
        return _from_paper(order)
    with Database(db) as database:
        return _from_measurements(database, order, round_id)


def _from_paper(order: Sequence[str]) -> Latency:
    picks, left = {}, 1.0
    for channel in order:
        picks[channel] = left * PAPER_SUPPORT[channel]
        left -= picks[channel]
    return _modelled("paper", PAPER_MS, picks | {"public": left}, ["Channels are supported independently."])


def _from_measurements(database: Database, order: Sequence[str], round_id: RoundChoice) -> Latency:
    channels = analyse_channels(database, round_id)
    with database.read() as connection:
        frame = domain_verdicts(connection, chosen_round(all_rounds(connection), channels.round))
    choices = frame.filter(pl.col("live_addresses") > 0).with_columns(pick=picked(order))["pick"]
    if not (choices.count() and channels.latency_ms["udp"]):
        raise DnsurveyError(f"{database.path} holds no channel measurements with latencies; run `channels measure`")
    udp, tcp = (channels.latency_ms[transport][50] for transport in ("udp", "tcp"))
    times = {channel: udp * ms / PAPER_MS["udp"] for channel, ms in PAPER_MS.items()} | {"tcp": tcp}
    choices = choices.replace("none", "public")
    picks = {channel: int((choices == channel).sum()) / choices.count() for channel in (*order, "public")}
    notes = [
        "UDP and TCP times are measured medians; the others keep the paper's ratios to UDP.",
        f"Shares are of {choices.count():,} domains; {choices.null_count():,} more lack a verdict that decides.",
        *["No two rounds are paired yet, so LTS counts for nothing."] * (not any(channels.pairs.values())),
    ]
    return _modelled("database", times, picks, notes)


def latency_section(result: Latency) -> Section:
    times = result.channel_ms

    def draw() -> "Figure":
        figure, axes = chart("Queries under attack, %", "Mean resolution time, ms")
        axes.plot([100 * share for share in result.attacked], result.mean_ms, marker="o", label="CGuard")
        axes.plot([100 * share for share in result.attacked], result.remembered_ms, label="CGuard, knowing what fails")
        for channel in ("udp", "tcp", "dnssec"):
            axes.plot([0, 100], [times[channel]] * 2, linestyle="--", label=f"always {channel.upper()}")
        axes.set_ylim(bottom=0)
        axes.legend(frameon=False)
        return figure

    picks = [(channel, percent(share), times[channel]) for channel, share in result.picks.items()]
    means = list(zip(map("{:.0%}".format, result.attacked), result.mean_ms, result.remembered_ms, strict=True))
    against_tcp = f"while under {percent(result.break_even)} of queries are attacked"
    return Section(
        "Latency",
        [
            f"With the {result.source}'s figures, a resolution takes {result.mean_ms[0]:.1f} ms without an attack and"
            f" {result.mean_ms[-1]:.1f} ms when every query is under one. TCP alone takes {times['tcp']:.1f} ms.",
            f"So CGuard is quicker than TCP {'under any attack' if result.break_even is None else against_tcp}.",
        ],
        [
            Table("Under attack", ("Channel", "Picked", "ms"), picks),
            Table("Mean time", ("Attacked", "ms", "Knowing what fails"), means),
        ],
        result.modelled,
        [Picture("Mean resolution time", draw)],
    )
