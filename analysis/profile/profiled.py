"""A profile's verdicts, laid over a survey's open resolvers, RDNS addresses and pools."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
from sqlalchemy import Connection, Row

from ...db.log_index import LogIndex
from ...db.surveys import Survey, all_profiles
from ..survey.population import Population
from . import large_answers, software
from .logs import read_logs
from .traits import TRAITS
from .verdicts import NOT_PROFILED, REASONS, Verdicts, verdicts

_OF_A_RESOLVER = {name: kind for trait in TRAITS for name, kind in ((trait, pl.Boolean), (f"{trait}_reason", REASONS))}


@dataclass(frozen=True)
class Profiled:
    profiles: Sequence[Row[Any]]
    found: Verdicts
    claims: pl.DataFrame  # address, and software.COLUMNS
    large: pl.DataFrame  # address, and large_answers.COLUMNS

    def with_extras(self, resolvers: pl.DataFrame) -> pl.DataFrame:
        for extra in (self.claims, self.large):
            resolvers = resolvers.join(extra, on="address", how="left", maintain_order="left")
        return resolvers

    def of_resolvers(self, resolvers: pl.DataFrame) -> pl.DataFrame:
        """Adds each trait and its reason."""
        if not self.profiles:
            blank = {
                name: pl.lit(NOT_PROFILED if kind == REASONS else None, kind) for name, kind in _OF_A_RESOLVER.items()
            }
            return resolvers.with_columns(**blank)
        rows = resolvers.join(self.found.resolvers, on="address", how="left", maintain_order="left")
        unasked = pl.all_horizontal(pl.col(*_OF_A_RESOLVER).is_null())
        return rows.with_columns(
            pl.when(unasked).then(pl.lit(NOT_PROFILED, REASONS)).otherwise(name).alias(name)
            for name in (f"{trait}_reason" for trait in TRAITS)
        )

    def of_rdns(self, population: Population) -> pl.DataFrame:
        """In the order of the population's sources: address, and each trait."""
        addresses = population.sources.to_frame("address")
        return addresses.join(self.found.requesters, on="address", how="left", maintain_order="left")

    def of_pools(self, population: Population) -> pl.DataFrame:
        """Each pool's `first`, and for each trait what those of its members agree on that have a verdict."""
        members = population.pool_members
        rows = self.of_rdns(population)[members["member"]].with_columns(members["first"])
        agreed = (pl.when(pl.col(trait).min() == pl.col(trait).max()).then(pl.col(trait).min()) for trait in TRAITS)
        return rows.group_by("first").agg(agreed).sort("first")


def read_profiled(
    connection: Connection, index: LogIndex, surveys: Sequence[Survey], population: Population
) -> Profiled:
    if not (profiles := all_profiles(connection, surveys)):
        requesters = pl.DataFrame(schema={"address": pl.String} | dict.fromkeys(TRAITS, pl.Boolean))
        resolvers, claims, large = (
            pl.DataFrame(schema={"address": pl.UInt32} | columns)
            for columns in (_OF_A_RESOLVER, software.COLUMNS, large_answers.COLUMNS)
        )
        return Profiled([], Verdicts(resolvers, requesters), claims, large)
    logs, extras = read_logs(connection, index, profiles)
    large = large_answers.largest_answers(extras).join(population.resolvers, on="address", how="semi")
    return Profiled(
        profiles, verdicts(logs, population.further_chains["address"]), software.claims(extras, population), large
    )
