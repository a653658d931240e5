"""The open resolvers of some scans together, with their chains in the form that the figures are counted from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...protocol.outcomes import Reply
from .derived import WIDTH, Derived
from .steps import COUNTED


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
    port_verdicts: pl.Series  # for each RDNS address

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
    def answers(self) -> pl.DataFrame:
        """The responder's row of each open resolver."""
        return self.responders.filter(pl.col("outcome") == Reply.ANSWER)

    def behind(self, is_chosen: NDArray[np.bool_]) -> pl.Series:
        """For each open resolver, whether one of its chains holds one of the chosen RDNS addresses."""
        by_chain = pl.Series(np.logical_or.reduce([is_chosen.take(column) for column in self.egress.T]))
        further = self.further_chains
        by_a_further_chain = further["address"].filter(by_chain.gather(further["chain_id"]))
        by_its_own = by_chain.gather(self.resolvers["chain_id"]).fill_null(False)
        return by_its_own | self.resolvers["address"].is_in(by_a_further_chain.implode())

    def all_chains(self) -> pl.DataFrame:
        """One row for each finished chain of an open resolver: address, chain_id and in_table_1."""
        chosen = self.resolvers.drop_nulls("chain_id").select("address", "chain_id", in_table_1=True)
        return pl.concat([chosen, self.further_chains.with_columns(in_table_1=False)])


def population_of(derived: Derived) -> Population:
    egress, sources = derived.chains["egress"].to_numpy(), derived.sources
    is_used = np.bincount(egress.ravel(), minlength=len(sources)) > 0
    if not is_used.all():
        egress, sources = (np.cumsum(is_used, dtype=np.uint32) - is_used)[egress], sources.filter(is_used)
    return Population(
        derived.resolvers,
        derived.further_chains,
        egress,
        derived.chains["size"].to_numpy(),
        derived.chains["exhausted"].to_numpy(),
        sources["address"],
        sources.select("address", *COUNTED).drop_nulls(),
        derived.responders,
        derived.false_answers,
        sources["ports"],
    )
