"""Figures of channel support."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING

from ..views.drawing import COLOURS, chart
from .support import Channels
from .verdicts import PROBED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The paper's shares of the top 15,000 domains of 2015. That for 12 days is of their subdomains, in 2016.
PAPER = {
    "tcp": 0.85,
    "dnssec": 0.011,
    "udq": 0.8957,
    "lts_7": 0.943,
    "lts_12": 0.95,
    "lts_14": 0.927,
    "lts_28": 0.888,
    "neither": 0.1479,
    "none": 0.0541,
}


def support_figure(result: Channels) -> "Figure":
    figure, axes = chart("", "Domains", shares=True)
    shown = {key: result.by_domain[key] for key in PAPER if key in result.by_domain and key != "neither"}
    for at, found in enumerate(shown.values()):
        if found.share is not None and found.interval:
            errors = [[found.share - found.interval[0]], [found.interval[1] - found.share]]
            axes.bar(at - 0.2, found.share, 0.4, color=COLOURS[0], yerr=errors, label=None if at else "Measured")
    paper = [PAPER[key] for key in shown]
    axes.bar([at + 0.2 for at in range(len(shown))], paper, 0.4, color="#bbbbbb", label="Paper, 2015")
    axes.set_xticks(range(len(shown)), [key.upper().replace("_", " ").replace("NONE", "None") for key in shown])
    axes.set_ylim(0, 1.15)
    axes.set_yticks([n / 5 for n in range(6)])
    axes.legend(frameon=False, ncols=2, loc="upper center")
    return figure


def latency_figure(result: Channels) -> "Figure":
    figure, axes = chart("Latency, ms", "Server addresses, cumulative", shares=True)
    for transport, percentiles in result.latency_ms.items():
        axes.plot(percentiles, [n / 100 for n in range(len(percentiles))], label=transport.upper())
    axes.set(xlim=(0, None), ylim=(0, 1.03))
    axes.legend(frameon=False)
    return figure


def trend_figure(result: Channels) -> "Figure":
    """Support for each channel, round by round. An unfinished one is left out, since it holds the top ranks alone."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    figure, axes = chart("", "Domains", shares=True)
    for channel in PROBED:
        points = [(datetime.fromtimestamp(r.started, UTC), r.support[channel]) for r in result.complete_rounds]
        axes.plot(*zip(*points, strict=True), marker="o", label=channel.upper())
    axes.set_ylim(0, 1.03)
    axes.legend(frameon=False)
    axes.xaxis.set_major_locator(dates := AutoDateLocator(minticks=3, maxticks=6))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(dates))
    return figure
