"""The analyses of channels."""

from pathlib import Path

import polars as pl

from ..analysis.channels.compare import compare_rounds
from ..analysis.channels.compare_view import round_comparison_section
from ..analysis.channels.explain import explain_domain, explanation_section
from ..analysis.channels.shares import Group, Support
from ..analysis.channels.stability import TOLERANCE_DAYS
from ..analysis.channels.support import GROUPINGS, analyse_channels
from ..analysis.channels.view import channels_section
from ..db.store import Database
from ..inputs.as_tables.reader import read_as_table
from .result import DB, File, Files, Result, paths, two_columns


def _shares(shares: dict[str, Support]) -> pl.DataFrame:
    return pl.DataFrame(
        [(key, s.share, s.supported, s.of, *(s.interval or (None, None))) for key, s in shares.items()],
        {"channel": str, "share": float, "supported": int, "of": int, "low": float, "high": float},
        orient="row",
    )


def _groups(groups: list[Group]) -> pl.DataFrame:
    rows = [
        {"name": g.name, "measured": g.measured, "unmeasured": g.unmeasured, "only_here": g.only_here}
        | {key: found.share for key, found in (g.support | g.traits).items()}
        for g in groups
    ]
    return pl.DataFrame(rows, infer_schema_length=None)


def channels(
    db: File = DB, round: int | str | None = None, tolerance: float = TOLERANCE_DAYS, asn: Files = ()
) -> Result:
    """Frames: by_domain, by_address, unmeasured, picks, rounds, by_rank, by_tld, by_provider, by_as."""
    with Database(Path(db)) as database:
        found = analyse_channels(database, round, tolerance, read_as_table(*paths(asn)) if asn else None)
    rounds = [
        {"round": r.id, "started": r.started, "domains": r.domains, "done": r.done, **r.support, "name": r.name}
        for r in found.rounds
    ]
    return Result(
        found.to_json(),
        channels_section(found),
        by_domain=_shares(found.by_domain),
        by_address=_shares(found.by_address),
        unmeasured=two_columns(found.unmeasured, "reason", "domains"),
        picks=two_columns(found.picks, "channel", "domains"),
        rounds=pl.DataFrame(rounds, infer_schema_length=None),
        **{key: _groups(getattr(found, key)) for key in GROUPINGS if asn or key != "by_as"},
    )


def channels_compare(old: int | str, new: int | str, db: File = DB) -> Result:
    """Frames: channels, by_provider."""
    with Database(Path(db)) as database:
        found = compare_rounds(database, old, new)
    by_provider = [
        {"provider": provider.name, "channel": key, **vars(change)}
        for provider in found.by_provider
        for key, change in provider.channels.items()
    ]
    return Result(
        found.to_json(),
        round_comparison_section(found),
        channels=pl.DataFrame([{"channel": key, **vars(change)} for key, change in found.channels.items()]),
        by_provider=pl.DataFrame(by_provider),
    )


def channels_explain(domain: str, db: File = DB) -> Result:
    """Frames: servers."""
    with Database(Path(db)) as database:
        found = explain_domain(database, domain)
    servers = [{"round": r["round"], **server} for r in found["rounds"] for server in r["servers"]]
    return Result(found, explanation_section(found), servers=pl.DataFrame(servers, infer_schema_length=None))
