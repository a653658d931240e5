"""What is derived from one scan's logs, or from several scans' together."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...db.probed import Addresses
from . import responders
from .steps import COUNTED

Tallies = dict[str, Counter[str]]

SCHEMAS = {
    "resolvers": {"address": pl.UInt32, "kind": pl.UInt8, "chain_id": pl.UInt32},
    "chains": {"id": pl.UInt32, "egress": pl.String, "exhausted": pl.Boolean},
    "further_chains": {"address": pl.UInt32, "chain_id": pl.UInt32},
    "requesters": {"address": pl.String} | dict.fromkeys(COUNTED, pl.UInt32),
    "onlookers": {"address": pl.String, "targets": pl.UInt32},
    "responders": responders.SCHEMA | {"scan": pl.UInt32},
    "false_answers": {"address": pl.UInt32, "answer": pl.UInt32},
    "ports": {"address": pl.String, "ports": pl.List(pl.UInt16)},
}


@dataclass(frozen=True)
class Derived:
    """Frames with SCHEMAS. `resolvers` and `responders` are in address order, and `chains` in that of their ids."""

    resolvers: pl.DataFrame
    chains: pl.DataFrame
    further_chains: pl.DataFrame
    requesters: pl.DataFrame
    onlookers: pl.DataFrame
    responders: pl.DataFrame
    false_answers: pl.DataFrame
    ports: pl.DataFrame
    tallies: Tallies = field(default_factory=dict)  # of replies, steps, unconfirmed, losses and targets
    clock_offsets: dict[int, float] = field(default_factory=dict)  # by a server's run, how far it was ahead

    @classmethod
    def empty(cls) -> "Derived":
        return cls(
            **{name: pl.DataFrame(schema=schema) for name, schema in SCHEMAS.items()}, tallies={}, clock_offsets={}
        )

    def among(self, holds: Callable[[Addresses], NDArray[np.bool_]]) -> "Derived":
        """The same, of only some targets."""
        if (is_kept := holds(self.responders["address"].to_numpy())).all():
            return self
        left_out = self.responders["address"].filter(~is_kept).to_frame()
        names = ("resolvers", "further_chains", "false_answers")
        kept = {
            name: getattr(self, name).join(left_out, on="address", how="anti", maintain_order="left") for name in names
        }
        return replace(self, responders=self.responders.filter(is_kept), **kept).without_unused_chains()

    def without_unused_chains(self) -> "Derived":
        """The same with only the chains that an open resolver has, numbered anew."""
        used = pl.concat([self.resolvers["chain_id"], self.further_chains["chain_id"]]).drop_nulls()
        is_used = np.bincount(used.to_numpy(), minlength=len(self.chains)) > 0
        ids = pl.Series(np.cumsum(is_used) - is_used, dtype=pl.UInt32)
        return replace(
            self,
            resolvers=renumbered(self.resolvers, ids),
            chains=self.chains.with_columns(id=ids).filter(is_used),
            further_chains=renumbered(self.further_chains, ids),
        )


def renumbered(rows: pl.DataFrame, ids: pl.Series) -> pl.DataFrame:
    return rows.with_columns(chain_id=ids.gather(rows["chain_id"]))


def joined(parts: Iterable[Derived]) -> Derived:
    """`parts` come oldest first. A target counts as of its best reply, and of equally good ones the latest."""
    whole = None
    for part in parts:
        whole = _later_wins(whole, part) if whole else part
    return whole or Derived.empty()


def _later_wins(earlier: Derived, later: Derived) -> Derived:
    def kept(rows: pl.DataFrame) -> pl.DataFrame:
        rows = rows.join(later.resolvers, on="address", how="anti")
        return rows.with_columns(pl.col("chain_id") + len(later.chains))

    replied = pl.concat([later.responders, earlier.responders]).sort("address", "outcome", maintain_order=True)
    replied = replied.filter(pl.col("address").ne_missing(pl.col("address").shift()))
    lying = replied.filter(responders.IS_CHANGED | pl.col("conflicting"))
    false_answers = pl.concat([later.false_answers, earlier.false_answers.join(later.false_answers, "address", "anti")])
    # A fixed port may change between scans, so lists are never joined.
    ports = pl.concat([later.ports, earlier.ports]).sort(
        pl.col("ports").list.len(), descending=True, maintain_order=True
    )
    both = Derived(
        pl.concat([later.resolvers, kept(earlier.resolvers)]).sort("address"),
        pl.concat([later.chains, earlier.chains.with_columns(pl.col("id") + len(later.chains))]),
        pl.concat([later.further_chains, kept(earlier.further_chains)]),
        pl.concat([later.requesters, earlier.requesters]).group_by("address").sum(),
        later.onlookers.clear(),
        replied,
        false_answers.join(lying, on="address", how="semi"),
        ports.unique("address", keep="first"),
    )
    return both.without_unused_chains()
