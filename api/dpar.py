"""The analyses of the DPAR landscape."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import polars as pl

from ..analysis.dpar.landscape import analyse_landscape
from ..analysis.dpar.landscape_view import landscape_section
from ..analysis.dpar.prefixes import analyse_prefixes, prefixes_section
from ..db.store import Database
from ..inputs.as_tables.reader import read_as_table
from .result import DB, File, Files, Result, paths


def landscape(
    db: File = DB, asn: Files | None = None, strategy: str = "dominant", exclude_sources: Sequence[str] = ()
) -> Result:
    """Frames: totals, uniformity, days."""
    with Database(Path(db)) as database:
        found = analyse_landscape(database, read_as_table(*paths(asn)) if asn else None, strategy, exclude_sources)
    families = {"ipv4": found.ipv4, "ipv6": found.ipv6}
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
    )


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
