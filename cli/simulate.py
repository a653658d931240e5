"""Models of the defences: rounds, chains, delay, latency, poisoning."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..lab.layout import Layout
from ..protocol.channels import channel_order
from . import common
from .common import Count, Counted, Figure, Json, Threshold, command

if TYPE_CHECKING:
    from ..analysis.simulations.rounds import Accounting

app = common.group("What the defences would cost.")


def _accounting(threshold: float, count: Counted) -> "Accounting":
    from ..analysis.simulations.rounds import Accounting

    return Accounting(threshold, count is Counted.both)


@command(app, "simulate rounds --query-size 33 --answer-size 3587")
def rounds(
    query_size: Annotated[int, Option(min=12, max=65535, metavar="BYTES", help="Of each query.")],
    answer_size: Annotated[int, Option(min=12, max=65535, metavar="BYTES", help="Of the final answer.")],
    threshold: Threshold = 1,
    count: Count = Counted.queries,
    figure: Figure = None,
    as_json: Json = False,
) -> None:
    """Count the challenges that one answer takes from an endless pool."""
    from ..analysis.simulations.rounds import rounds_section, simulate_rounds

    result = simulate_rounds(query_size, answer_size, _accounting(threshold, count))
    common.show(as_json, result.to_json(), rounds_section(result), figure)


@command(app, "simulate chains traffic.pcap --figure chains.png")
def chains(
    paths: Annotated[list[Path], Argument(metavar="CAPTURE...", help="Files or folders, with queries and responses.")],
    port: common.ServerPort = 53,
    threshold: Threshold = 1,
    count: Count = Counted.queries,
    figure: Figure = None,
    as_json: Json = False,
) -> None:
    """Derive chain lengths, and what padding buys, from the sizes in real traffic."""
    from ..analysis.simulations.chains import chains_section, simulate_chains

    result = simulate_chains(paths, _accounting(threshold, count), port)
    common.show(as_json, result.to_json(), chains_section(result), figure)


@command(app, "simulate delay --dns dns.log --conn conn.log")
def delay(
    dns: Annotated[list[Path], Option(metavar="LOG...", help="Zeek's dns logs, in TSV or JSON.")],
    conn: Annotated[list[Path], Option(metavar="LOG...", help="Its conn logs for the same time.")],
    hit_ms: Annotated[float, Option(min=0, metavar="MS", help="A cache hit's most time beyond the quickest.")] = 5,
    threshold: Threshold = 1,
    count: Count = Counted.queries,
    figure: Figure = None,
    as_json: Json = False,
) -> None:
    """Estimate the delay that challenges would add to look-ups and connections."""
    from ..analysis.simulations.delay import delay_section, simulate_delay

    result = simulate_delay(dns, conn, _accounting(threshold, count), hit_ms)
    common.show(as_json, result.to_json(), delay_section(result), figure)


@command(app, "simulate latency --db channels.db")
def latency(
    db: Annotated[Path | None, Option(metavar="FILE", help="Measured channels.", show_default="the paper's")] = None,
    round_id: common.Round = None,
    channels: common.Channels = common.ALL_CHANNELS,
    figure: Figure = None,
    as_json: Json = False,
) -> None:
    """Model CGuard's mean resolution time under attack."""
    from ..analysis.simulations.latency import latency_section, simulate_latency

    result = simulate_latency(db, channel_order(channels), round_id)
    common.show(as_json, result.to_json(), latency_section(result), figure)


@command(app, "simulate poisoning")
def poisoning(seed: common.Seed = 1, as_json: Json = False) -> None:
    """Race a weakened resolver inside the lab, with and without CGuard."""
    isolated = common.isolate()
    from ..lab.cguard.poisoning_race import run_races

    common.show(as_json, *run_races(Layout(seed=seed, isolated=isolated)))
