"""Finds sources whose addresses were scrambled. Real resolvers ask many root letters, from routed space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from ...inputs.captures.sites import is_root_letter
from ...protocol.dpar import Family
from .clients import key_of, prefix_of

LEAST_CLIENTS = 100
APART = 0.05  # an overlap below this is none
TOGETHER = 0.2
UNROUTABLE = 0.05  # beyond the share at the source with the least


@dataclass(frozen=True)
class Overlap:
    """One source's clients, beside those of all the others."""

    source: str
    clients: int
    shared: int  # seen by another source too
    special: int  # in special-purpose space
    unroutable: int  # there or, with an AS table, in unrouted space
    own_subnets: int  # active only here
    scrambled: bool


def overlaps_of(rows: pl.DataFrame, clients: pl.DataFrame, family: Family) -> pl.DataFrame:
    """For each source, these clients' part of the counts in `Overlap`."""
    key = key_of(family)
    seen = rows.select("source", *key).unique().join(clients.select(*key, "special", "unroutable"), key)
    seen = seen.with_columns(subnet=prefix_of(family, family.subnet), shared=pl.len().over(key) > 1)
    subnets = seen.select("source", "subnet").unique().filter(pl.col("subnet").is_unique())
    counts = seen.group_by("source").agg(pl.len().alias("clients"), pl.sum("shared", "special", "unroutable"))
    return counts.join(subnets.group_by("source").len("own_subnets"), "source", "left").fill_null(0)


def find_scrambled(parts: Sequence[pl.DataFrame], clients: int, flooded: Mapping[str, int]) -> list[Overlap]:
    """`clients` counts those of all sources, each once. `flooded` counts each source's forged ones."""
    rows = pl.concat(parts).group_by("source").sum().sort("source").rows(named=True) if parts else []
    large = {row["source"]: row for row in rows if row["clients"] >= LEAST_CLIENTS}
    unroutable = {name: row["unroutable"] / row["clients"] for name, row in large.items()}
    overlap = {}
    for name, row in large.items():
        # Of the smaller side, so that a flood at one letter does not set it apart.
        of_others = clients - row["clients"] + row["shared"]
        if of_others >= LEAST_CLIENTS:
            overlap[name] = row["shared"] / min(row["clients"], of_others)
    letters_together = sum(is_root_letter(name) and share >= TOGETHER for name, share in overlap.items()) >= 2

    def is_scrambled(name: str) -> bool:
        if overlap.get(name, 1) >= APART:
            return False
        if 2 * max(flooded.get(name, 0), large[name]["special"]) > large[name]["clients"]:
            return False  # a flood, or a private network
        return unroutable[name] >= min(unroutable.values()) + UNROUTABLE or (letters_together and is_root_letter(name))

    return [Overlap(**row, scrambled=is_scrambled(row["source"])) for row in rows]
