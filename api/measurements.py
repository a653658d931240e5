"""The analyses of channels."""

from pathlib import Path

import polars as pl

from ..analysis.channels.support import Share, analyse_channels
from ..analysis.channels.verdicts import TOLERANCE_DAYS
from ..analysis.channels.view import channels_section
from ..db.store import Database
from .result import DB, File, Result, two_columns


def _shares(shares: dict[str, Share]) -> pl.DataFrame:
    return pl.DataFrame(
        [(key, s.share, s.supported, s.of, *(s.interval or (None, None))) for key, s in shares.items()],
        {"channel": str, "share": float, "supported": int, "of": int, "low": float, "high": float},
        orient="row",
    )


def channels(db: File = DB, round: int | None = None, tolerance: float = TOLERANCE_DAYS) -> Result:
    """Frames: by_domain, by_address, unmeasured, picks, rounds."""
    with Database(Path(db)) as database:
        found = analyse_channels(database, round, tolerance)
    rounds = [
        {"round": r.id, "started": r.started, "domains": r.domains, "done": r.done, **r.support} for r in found.rounds
    ]
    return Result(
        found.to_json(),
        channels_section(found),
        by_domain=_shares(found.by_domain),
        by_address=_shares(found.by_address),
        unmeasured=two_columns(found.unmeasured, "reason", "domains"),
        picks=two_columns(found.picks, "channel", "domains"),
        rounds=pl.DataFrame(rounds),
    )
