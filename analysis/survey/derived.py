"""What is derived from one scan's logs, or from several scans' together."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...db.frames import first_rows, ipv4_number
from ...db.probed import Addresses
from ...protocol.addresses import pack
from ...protocol.rule import MAX_CHAIN
from . import responders
from .ports import VERDICTS
from .steps import COUNTED

Tallies = dict[str, Counter[str]]

WIDTH = MAX_CHAIN + 1

SCHEMAS = {
    "resolvers": {"address": pl.UInt32, "kind": pl.UInt8, "chain_id": pl.UInt32},
    # `egress` holds rows of `sources`, in order. A chain of fewer than WIDTH repeats its first.
    "chains": {"egress": pl.Array(pl.UInt32, WIDTH), "size": pl.UInt8, "exhausted": pl.Boolean},
    "further_chains": {"address": pl.UInt32, "chain_id": pl.UInt32},
    # Every address that asked. The counts are null unless it made a query of its own.
    "sources": {"address": pl.String, "ports": pl.Enum(VERDICTS), "ports_seen": pl.UInt8}
    | dict.fromkeys(COUNTED, pl.UInt32),
    "onlookers": {"address": pl.String, "targets": pl.UInt32},
    "responders": responders.SCHEMA | {"scan": pl.UInt32},
    "false_answers": {"address": pl.UInt32, "answer": pl.UInt32},
}


@dataclass(frozen=True)
class Derived:
    """Frames with SCHEMAS. `resolvers`, `sources` and `responders` are in address order. A chain's id is its row."""

    resolvers: pl.DataFrame
    chains: pl.DataFrame
    further_chains: pl.DataFrame
    sources: pl.DataFrame
    onlookers: pl.DataFrame
    responders: pl.DataFrame
    false_answers: pl.DataFrame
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
            chains=self.chains.filter(is_used),
            further_chains=renumbered(self.further_chains, ids),
        )


def in_address_order(rows: pl.DataFrame) -> pl.DataFrame:
    """IPv4 comes first."""
    is_ipv6 = rows["address"].str.contains(":", literal=True)
    ipv6 = rows.filter(is_ipv6)
    order = sorted(range(len(ipv6)), key=list(map(pack, ipv6["address"])).__getitem__)
    return pl.concat([rows.filter(~is_ipv6).sort(ipv4_number(pl.col("address"))), ipv6[order]], rechunk=True)


def listed(egress: NDArray[np.uint32], size: NDArray[np.uint8], addresses: pl.Series) -> pl.Series:
    """For each chain, the list of its requesters' addresses."""
    requesters = addresses.gather(egress[np.arange(WIDTH) < size[:, None]])
    rows = pl.DataFrame({"chain": np.repeat(np.arange(len(size)), size), "egress": requesters}).set_sorted("chain")
    return rows.group_by("chain", maintain_order=True).agg("egress")["egress"]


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

    def chains_of(part: Derived) -> pl.DataFrame:
        egress = first_rows(sources["address"], part.sources["address"]).to_numpy()[part.chains["egress"].to_numpy()]
        return part.chains.with_columns(egress=pl.Series(egress, dtype=SCHEMAS["chains"]["egress"]))

    sources = _joined_sources(pl.concat([later.sources, earlier.sources]))
    replied = pl.concat([later.responders, earlier.responders]).sort("address", "outcome", maintain_order=True)
    replied = replied.filter(pl.col("address").ne_missing(pl.col("address").shift()))
    lying = replied.filter(responders.IS_CHANGED | pl.col("conflicting"))
    false_answers = pl.concat([later.false_answers, earlier.false_answers.join(later.false_answers, "address", "anti")])
    both = Derived(
        pl.concat([later.resolvers, kept(earlier.resolvers)]).sort("address"),
        pl.concat([chains_of(later), chains_of(earlier)]),
        pl.concat([later.further_chains, kept(earlier.further_chains)]),
        sources,
        later.onlookers.clear(),
        replied,
        false_answers.join(lying, on="address", how="semi"),
    )
    return both.without_unused_chains()


def _joined_sources(latest_first: pl.DataFrame) -> pl.DataFrame:
    """A fixed port may change between scans, so the verdict is that of the one scan that saw most ports."""
    rows = latest_first.sort("ports_seen", descending=True, maintain_order=True)
    sums = (pl.when(pl.col(name).count() > 0).then(pl.col(name).sum()) for name in COUNTED)
    return in_address_order(rows.group_by("address").agg(pl.col("ports", "ports_seen").first(), *sums))
