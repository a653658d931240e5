"""Where a client's address lies: in special-purpose space, in unrouted space, or in an AS."""

from functools import cache

import numpy as np
import polars as pl

from ...inputs.as_tables.table import AsTable
from ...inputs.blocklist import read_blocklist
from ...protocol.dpar import IPV4, Family
from .clients import address_text, shift_to

FIRST_MULTICAST = 224 << 24  # from here on lies an eighth of IPv4, in which no host has its address


@cache
def _special_ranges(family: Family) -> tuple[np.ndarray, np.ndarray]:
    """The first and last `high` of each range, unsigned and in order."""
    reserved = read_blocklist([], allow_reserved=False)
    if family is IPV4:
        return reserved.ipv4.firsts.astype(np.uint64), reserved.ipv4.lasts.astype(np.uint64)
    firsts, lasts = np.array(sorted((span.first >> 64, span.last >> 64) for span in reserved.ipv6), np.uint64).T
    return firsts, lasts


def is_special(high: pl.Series, family: Family) -> pl.Series:
    """Whether each address is one that a scan never probes: private, loopback, multicast and the like."""
    firsts, lasts = _special_ranges(family)
    addresses = high.to_numpy().view(np.uint64)
    return pl.Series(firsts.searchsorted(addresses, "right") > lasts.searchsorted(addresses, "left"))


def covers(table: AsTable | None, family: Family) -> bool:
    return table is not None and table.missing_family != family.version


def owner_indices(high: pl.Series, family: Family, table: AsTable) -> pl.Series:
    """Each address's index in `table.owners`, which is 0 where it is unrouted."""
    if family is IPV4:
        return pl.Series(table.owner_indices(high.to_numpy().astype(np.uint32)))
    distinct, index = np.unique(high.to_numpy(), return_inverse=True)
    owners = [table.owner_index(address_text(family, each)) for each in distinct.tolist()]
    return pl.Series(np.array(owners, np.uint32)[index])


def subnet_owners(subnets: pl.Series, family: Family, table: AsTable) -> pl.Series:
    """The same for subnets. A subnet belongs to the AS of its first address."""
    return owner_indices(subnets * 2 ** shift_to(family, family.subnet), family, table)


def as_names(owners: pl.Series, table: AsTable) -> pl.Series:
    """One name for each AS, however many descriptions the table gives it."""
    labels = {owner.asn: owner.label for owner in table.owners}
    names = [labels[owner.asn] for owner in table.owners]
    return pl.Series(names, dtype=pl.Enum(sorted(set(names)))).gather(owners)
