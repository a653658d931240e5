"""The analyses of the DPAR landscape."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import polars as pl

from ..analysis.dpar.compare import changes_section, compare_periods
from ..analysis.dpar.landscape import analyse_landscape
from ..analysis.dpar.landscape_view import landscape_section
from ..analysis.dpar.periods import Period
from ..analysis.dpar.prefixes import analyse_prefixes, prefixes_section
from ..analysis.dpar.selection import Selection
from ..analysis.dpar.trial import trial_section, try_policies
from ..analysis.dpar.two_periods import read_two_periods
from ..db.store import Database
from ..inputs.as_tables.reader import read_as_table
from ..inputs.as_tables.table import AsTable
from .result import DB, File, Files, Result, paths


def _table(asn: Files | None) -> AsTable | None:
    return read_as_table(*paths(asn)) if asn else None


def landscape(
    db: File = DB,
    asn: Files | None = None,
    strategy: str = "dominant",
    exclude_sources: Sequence[str] = (),
    since: str | None = None,
    until: str | None = None,
    *,
    sources: Sequence[str] = (),
    public_only: bool = False,
    routed_only: bool = False,
    min_queries: int = 1,
    min_days: int = 1,
) -> Result:
    """Frames: totals, uniformity, days, thresholds."""
    period = Period.between(since, until)
    selection = Selection(sources, exclude_sources, public_only, routed_only, min_queries, min_days, period)
    with Database(Path(db)) as database:
        found = analyse_landscape(database, _table(asn), strategy, selection)
    families = found.families
    totals = ("clients", "active_bases", "active_subnets", "delegations", "records")
    uniformity = {name: list(family.uniformity.values()) for name, family in families.items()}
    return Result(
        found.to_json(),
        landscape_section(found),
        totals=pl.DataFrame(
            {"family": name, **{key: getattr(f, key) for key in totals}} for name, f in families.items()
        ),
        uniformity=pl.DataFrame({"clients": list(found.ipv4.uniformity), **uniformity}),
        days=pl.DataFrame([{"family": name, **asdict(day)} for name, f in families.items() for day in f.days]),
        thresholds=pl.DataFrame([{"family": name, **row} for name, f in families.items() for row in f.thresholds]),
    )


def compare_landscapes(
    old: str,
    new: str,
    db: File = DB,
    asn: Files | None = None,
    strategy: str = "dominant",
    exclude_sources: Sequence[str] = (),
    *,
    sources: Sequence[str] = (),
    public_only: bool = False,
    routed_only: bool = False,
    min_queries: int = 1,
    min_days: int = 1,
) -> Result:
    """Frames: transitions. A period is a day, a year, or DAY..DAY."""
    selection = Selection(sources, exclude_sources, public_only, routed_only, min_queries, min_days)
    found = compare_periods(read_two_periods(Path(db), str(old), str(new), _table(asn), strategy, selection))
    transitions = [
        {"family": name, "old": before, "new": after, "subnets": subnets}
        for name, family in found.families.items()
        for before, row in family.transitions.items()
        for after, subnets in row.items()
    ]
    return Result(found.to_json(), changes_section(found), transitions=pl.DataFrame(transitions))


def try_landscape(
    learn: str,
    on: str,
    db: File = DB,
    asn: Files | None = None,
    strategy: str = "dominant",
    exclude_sources: Sequence[str] = (),
    *,
    sources: Sequence[str] = (),
    public_only: bool = False,
    routed_only: bool = False,
    min_queries: int = 1,
    min_days: int = 1,
) -> Result:
    """Frames: costs."""
    selection = Selection(sources, exclude_sources, public_only, routed_only, min_queries, min_days)
    found = try_policies(read_two_periods(Path(db), str(learn), str(on), _table(asn), strategy, selection))
    keys = ("clients", "queries", "clients_hit", "queries_dropped")
    costs = [
        {"family": name, "strategy": each, **{key: getattr(cost, key) for key in keys}}
        for name, family in found.families.items()
        for each, cost in family.items()
    ]
    return Result(found.to_json(), trial_section(found), costs=pl.DataFrame(costs))


def prefixes(*tables: File) -> Result:
    """Frames: ases_per_block, prefix_lengths."""
    found = analyse_prefixes([read_as_table(Path(path)) for path in tables])
    families = {"ipv4": found.ipv4, "ipv6": found.ipv6}.items()
    blocks = [(name, size, b.mean, b.median) for name, f in families for size, b in f.ases_per_block.items()]
    lengths = [(name, *pair) for name, f in families for pair in f.prefix_lengths.items()]
    return Result(
        found.to_json(),
        prefixes_section(found),
        ases_per_block=pl.DataFrame(
            blocks, {"family": str, "block": str, "mean": float, "median": float}, orient="row"
        ),
        prefix_lengths=pl.DataFrame(lengths, {"family": str, "length": int, "prefixes": int}, orient="row"),
    )
