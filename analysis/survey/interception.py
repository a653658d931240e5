"""The /24s in which one middlebox seems to answer for every address."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ...db.probed import Probed
from ...protocol.outcomes import Kind

LEAST_ANSWERING = 16
LEAST_SHARE = 0.8
LEAST_IN_RANGE = 128  # a list of known resolvers is all open, and shows nothing


@dataclass(frozen=True)
class Interception:
    suspect_subnets: int
    in_suspect_subnets: int  # open resolvers


def interception(resolvers: pl.DataFrame, probed: Probed) -> Interception:
    suspects = suspect_subnets(resolvers, probed)
    return Interception(len(suspects), int(suspects["open_resolvers"].sum()))


def suspect_subnets(resolvers: pl.DataFrame, probed: Probed) -> pl.DataFrame:
    """Each /24 in which nearly all probed addresses are open but do not ask for themselves, with its open resolvers."""
    subnets = resolvers.group_by(subnet=pl.col("address") // 256).agg(
        open_resolvers=pl.len(), relayed=pl.col("kind").ne_missing(int(Kind.RESOLVER)).sum()
    )
    subnets = subnets.filter(pl.col("relayed") >= LEAST_ANSWERING)
    found = [subnets.clear()]
    for some in subnets.iter_slices(4096):
        addresses = (some["subnet"].to_numpy()[:, None] * 256 + np.arange(256, dtype=np.uint32)).ravel()
        in_range, asked = (among(addresses).reshape(-1, 256).sum(axis=1) for among in (probed.in_range, probed.holds))
        found.append(some.filter((in_range >= LEAST_IN_RANGE) & (some["relayed"].to_numpy() >= LEAST_SHARE * asked)))
    return pl.concat(found)
