"""Who runs each server address: its DNS provider, and its autonomous system (AS)."""

import polars as pl

from ...inputs.as_tables.table import AsTable
from ...protocol.channels import provider_of
from .verdicts import IS_LIVE


def providers(servers: pl.DataFrame) -> pl.DataFrame:
    """`address` and `provider`: the registrable domain of the server names that most of the address's domains use.

    A vanity name serves a single customer. Addresses with many of those, and no one other name, go by their lowest.
    """
    names = servers["server"].unique()
    labels = pl.DataFrame({"server": names, "provider": map(provider_of, names)}, {"server": str, "provider": str})
    rows = servers.select("name", "address", "server").join(labels, "server")
    is_own = ("." + pl.col("name")).str.ends_with("." + pl.col("provider"))
    uses = rows.group_by("address", "provider").agg(domains=pl.len(), is_vanity=is_own.all())
    has_no_name = pl.col("is_vanity").all() | ((pl.col("domains").max() == 1) & (pl.col("is_vanity").not_().sum() > 1))
    best = (
        uses.sort("is_vanity", "domains", "provider", descending=[False, True, False])
        .group_by("address")
        .agg(pl.col("provider").first(), is_nameless=has_no_name & (pl.len() > 1))
    )
    lowest = pl.col("address").min().over("provider", "is_nameless")
    return best.select("address", provider=pl.when("is_nameless").then(lowest).otherwise("provider"))


def with_operators(servers: pl.DataFrame, table: AsTable | None) -> pl.DataFrame:
    """The rows with `provider`, `asn` and `as_name`. The last two are null without a table, or outside it."""
    known = providers(servers)
    owners = [table.owners[table.owner_index(address)] for address in known["address"]] if table else []
    if owners:
        known = known.with_columns(
            asn=pl.Series([owner.asn or None for owner in owners], dtype=pl.Int64),
            as_name=pl.Series([owner.name if owner.asn else None for owner in owners], dtype=pl.String),
        )
    else:
        known = known.with_columns(asn=pl.lit(None, pl.Int64), as_name=pl.lit(None, pl.String))
    return servers.join(known, "address", "left", maintain_order="left")


def dependence(servers: pl.DataFrame) -> pl.DataFrame:
    """For each measured domain: who runs its live addresses, and whether those all lie in a single AS."""
    ases, all_are_routed = pl.col("asn").drop_nulls().unique().sort(), pl.col("asn").null_count() == 0
    return (
        servers.filter(IS_LIVE)
        .group_by("name")
        .agg(
            providers=pl.col("provider").unique().sort().str.join(" "),
            asns=pl.when(ases.len() > 0).then(ases.cast(pl.String).str.join(" ")),
            single_as=pl.when(ases.len() > 1).then(False).when(all_are_routed).then(True),
        )
    )
