"""The models of the defences."""

from pathlib import Path

import polars as pl

from ..analysis.simulations import chains, delay, latency, rounds
from ..analysis.simulations.rounds import Accounting
from ..protocol.channels import PREFERENCE, channel_order
from .result import File, Files, Result, paths, two_columns


def simulate_rounds(query_size: int, answer_size: int, threshold: float = 1, count_both: bool = False) -> Result:
    """Frames: chances."""
    found = rounds.simulate_rounds(query_size, answer_size, Accounting(threshold, count_both))
    chances = pl.DataFrame({"basic": found.basic, "aggressive": found.aggressive}).with_row_index("challenges", 1)
    return Result(found.to_json(), rounds.rounds_section(found), chances=chances)


def simulate_chains(*captures: File, port: int = 53, threshold: float = 1, count_both: bool = False) -> Result:
    """Frames: chain_cdf, padding."""
    found = chains.simulate_chains(list(map(Path, captures)), Accounting(threshold, count_both), port)
    return Result(
        found.to_json(),
        chains.chains_section(found),
        chain_cdf=pl.DataFrame(found.chain_cdf).with_row_index("challenges", 1),
        padding=two_columns(found.padding, "bytes", "share"),
    )


def simulate_delay(
    dns: Files, conn: Files, hit_ms: float = 5, threshold: float = 1, count_both: bool = False
) -> Result:
    """Frames: lookup_ms, delay_ms."""
    found = delay.simulate_delay(paths(dns), paths(conn), Accounting(threshold, count_both), hit_ms)
    return Result(
        found.to_json(),
        delay.delay_section(found),
        lookup_ms=pl.DataFrame(found.lookup_ms).with_row_index("percentile"),
        delay_ms=pl.DataFrame(found.delay_ms).with_row_index("percentile"),
    )


def simulate_latency(
    db: File | None = None, channels: str = ",".join(PREFERENCE), round: int | str | None = None
) -> Result:
    """Frames: picks, mean_ms. Without a database, it uses the paper's parameters."""
    found = latency.simulate_latency(Path(db) if db else None, channel_order(channels), round)
    return Result(
        found.to_json(),
        latency.latency_section(found),
        picks=two_columns(found.picks, "channel", "share"),
        mean_ms=pl.DataFrame({"attacked": found.attacked, "ms": found.mean_ms}),
    )
