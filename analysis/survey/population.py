"""The open resolvers of some scans together, with their chains in the form that the figures are counted from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...db.frames import ipv4_number
from ...db.surveys import Survey
from ...protocol.addresses import pack
from ...protocol.outcomes import Reply
from ...protocol.rule import MAX_CHAIN
from .derived import Derived, joined
from .derived_tables import DerivedTables
from .ports import port_verdicts

WIDTH = MAX_CHAIN + 1

_CHAINS_A_CHUNK = 200_000


@dataclass(frozen=True)
class Population:
    """An address that is open in several scans is here once, as of the latest."""

    resolvers: pl.DataFrame  # address, kind, chain_id (the one that Table 1 uses); in address order
    further_chains: pl.DataFrame  # address, chain_id
    egress: NDArray[np.uint32]  # by chain, WIDTH indices into `sources`, in order; a short chain repeats its first
    size: NDArray[np.uint8]  # by chain, its distinct requesters
    exhausted: NDArray[np.bool_]  # by chain, whether the server cut it short
    sources: pl.Series  # the RDNS addresses, in order
    requesters: pl.DataFrame  # address, and how many of its own queries had each feature
    responders: pl.DataFrame  # every target that replied, as responders.py has them, with its `scan`
    false_answers: pl.DataFrame
    ports: pl.DataFrame

    @cached_property
    def table_1_chains(self) -> NDArray[np.uint32]:
        """The chain of each open resolver that has one, in address order."""
        return self.resolvers["chain_id"].drop_nulls().to_numpy()

    @cached_property
    def is_ipv6(self) -> NDArray[np.bool_]:
        return self.sources.str.contains(":", literal=True).to_numpy()

    @cached_property
    def limit(self) -> int:
        """The fewest challenges after which the server cut a chain short."""
        cut = self.table_1_chains[self.exhausted[self.table_1_chains]]
        return int(self.size[cut].min(initial=WIDTH)) - 1

    @cached_property
    def pool_members(self) -> pl.DataFrame:
        """Each distinct pair of a pooled chain's `first` address and a `member` of the chain, itself included."""
        pooled = self.egress[self.size > 1]
        pairs = (pl.DataFrame({"first": pooled[:, 0], "member": column}).unique() for column in pooled.T)
        return pl.concat(pairs).unique()

    @cached_property
    def port_verdicts(self) -> pl.Series:
        """For each RDNS address."""
        rows = self.sources.to_frame("address")
        return rows.join(port_verdicts(self.ports), on="address", how="left", maintain_order="left")["ports"]

    @cached_property
    def answers(self) -> pl.DataFrame:
        """The responder's row of each open resolver."""
        return self.responders.filter(pl.col("outcome") == Reply.ANSWER)

    def behind(self, is_chosen: NDArray[np.bool_]) -> pl.Series:
        """For each open resolver, whether one of its chains holds one of the chosen RDNS addresses."""
        by_chain, further = pl.Series(np.asarray(is_chosen[self.egress].any(axis=1))), self.further_chains
        by_a_further_chain = further["address"].filter(by_chain.gather(further["chain_id"]))
        by_its_own = by_chain.gather(self.resolvers["chain_id"]).fill_null(False)
        return by_its_own | self.resolvers["address"].is_in(by_a_further_chain.implode())

    def all_chains(self) -> pl.DataFrame:
        """One row for each finished chain of an open resolver: address, chain_id and in_table_1."""
        chosen = self.resolvers.drop_nulls("chain_id").select("address", "chain_id", in_table_1=True)
        return pl.concat([chosen, self.further_chains.with_columns(in_table_1=False)])


def read_population(tables: DerivedTables, surveys: Sequence[Survey]) -> Population:
    return population_of(joined(tables.of(scan) for survey in surveys for scan in survey.scans))


def _in_address_order(addresses: pl.Series) -> pl.Series:
    """IPv4 comes first."""
    is_ipv6 = addresses.str.contains(":", literal=True)
    ipv4 = addresses.filter(~is_ipv6).to_frame("address").sort(ipv4_number(pl.col("address")))["address"]
    return pl.concat([ipv4, pl.Series("address", sorted(addresses.filter(is_ipv6), key=pack), pl.String)])


def population_of(derived: Derived) -> Population:
    def chunks() -> list[pl.DataFrame]:
        return list(derived.chains.iter_slices(_CHAINS_A_CHUNK))

    named = [rows["egress"].str.split(" ").explode().unique() for rows in chunks()]
    sources = _in_address_order(pl.concat(named).unique() if named else pl.Series(dtype=pl.String))
    numbered = sources.to_frame().with_row_index()
    egress, size = np.zeros((len(derived.chains), WIDTH), np.uint32), np.zeros(len(derived.chains), np.uint8)
    for rows in chunks():
        requesters = rows["egress"].str.split(" ")
        listed = requesters.explode().to_frame("address")
        numbers = listed.join(numbered, on="address", how="left", maintain_order="left")["index"].to_numpy()
        sizes = requesters.list.len().to_numpy().astype(np.int64)
        places = np.where(np.arange(WIDTH) < sizes[:, None], np.arange(WIDTH), 0)
        ids = rows["id"].to_numpy()
        egress[ids], size[ids] = numbers[(np.cumsum(sizes) - sizes)[:, None] + places], sizes
    return Population(
        derived.resolvers,
        derived.further_chains,
        egress,
        size,
        derived.chains["exhausted"].to_numpy(),
        sources,
        derived.requesters.filter(pl.col("address").is_in(sources.implode())),
        derived.responders,
        derived.false_answers,
        derived.ports,
    )
