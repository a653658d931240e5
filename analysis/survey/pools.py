"""Open resolvers, their pools, and how long their challenge chains are under each scheme."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...db.store import Database
from ...inputs.as_table import AsTable, Owner
from ...protocol.addresses import pack
from ...protocol.known_pools import KnownPools
from ...protocol.rule import Rule
from ..report.views import share
from .chains import FEATURES, KINDS, UNKNOWN_KIND, WIDTH, Chains, read_chains
from .provenance import ScanRecord, ServerRecord, chosen_scans, scan_record, server_records

PREFIX_LENGTHS = (32, 28, 26, 24, 22, 20, 18, 16, 12, 8)
TOP = 10

Cdf = list[float | None]


@dataclass(frozen=True)
class Spread:
    ases: int
    countries: int | None  # None where the table has no such column
    organisations: int | None
    unrouted: int


@dataclass(frozen=True)
class Holder:
    asn: int
    country: str | None
    name: str | None
    count: int


@dataclass(frozen=True)
class Owners:
    open_resolvers: Spread
    rdns_addresses: Spread
    pools: Spread
    top_rdns: list[Holder]
    long_chains: list[Holder]  # by the first address of each chain that ran out


@dataclass(frozen=True)
class Pools:
    open_resolvers: int
    rdns_addresses: int
    pools: int
    pooled_share: float | None
    kinds: dict[str, int]
    chain_cdf: dict[str, Cdf]
    unknown_kind: int
    whole_chains: int  # the denominator of pooled_share and chain_cdf
    pooled: int
    long_chains: int
    coverage: dict[str, float | None]  # by prefix length, the share accepted after one challenge
    pool_sizes: dict[int, int]
    features: dict[str, float | None]
    replies: dict[str, int]
    arrivals: dict[str, int]
    losses: dict[str, int]
    owners: Owners | None
    scans: list[ScanRecord]
    servers: list[ServerRecord]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def analyse_pools(database: Database, table: AsTable | None = None, scans: Sequence[int] = (), seed: int = 0) -> Pools:
    with database.read() as connection:
        chosen = chosen_scans(connection, scans)
        chains = read_chains(connection, chosen)
        records = [scan_record(connection, scan) for scan in chosen]
        servers = server_records(connection)
    replay, packed = _Replay(chains, seed), list(map(pack, chains.sources))
    by_prefix = {length: replay.cdf(_prefix_marks(packed, length)) for length in PREFIX_LENGTHS}
    members = pool_members(chains, replay.pooled)
    sizes = members.group_by("first").len()
    rdns = np.zeros(len(chains.sources), bool)
    rdns[chains.egress[chains.size == 1, 0]] = True
    rdns[members["member"].to_numpy()] = True
    kinds = np.bincount(chains.kind, minlength=UNKNOWN_KIND + 1).tolist()
    long_firsts = chains.egress[chains.size > chains.limit, 0]
    return Pools(
        open_resolvers=len(chains.address),
        rdns_addresses=int(rdns.sum()),
        pools=len(sizes),
        pooled_share=share(len(replay.pooled), replay.total),
        kinds=dict(zip(KINDS, kinds, strict=False)),
        chain_cdf={
            "basic": by_prefix[32],
            "explicit": replay.cdf(_prefix_marks(packed, 32), KnownPools()),
            "/24": by_prefix[24],
            "/16": by_prefix[16],
        },
        unknown_kind=kinds[UNKNOWN_KIND],
        whole_chains=replay.total,
        pooled=len(replay.pooled),
        long_chains=len(long_firsts),
        coverage={f"/{length}": cdf[0] for length, cdf in by_prefix.items()},
        pool_sizes=dict(sorted(Counter(sizes["len"].to_list()).items())),
        features={
            name: share(int((chains.features[rdns] >> bit & 1).sum()), int(rdns.sum()))
            for bit, name in enumerate(FEATURES)
        },
        replies=dict(sorted(chains.replies.items())),
        arrivals=dict(sorted(chains.arrivals.items())),
        losses={**chains.losses, "resolvers_without_chain": len(chains.address) - replay.total},
        owners=_owners(chains, table, rdns, sizes["first"].to_numpy(), long_firsts) if table else None,
        scans=records,
        servers=servers,
    )


def pool_members(chains: Chains, pooled: NDArray[np.int64]) -> pl.DataFrame:
    """Each distinct pair of a pooled chain's first address and an address in it, itself included."""
    first = chains.egress[pooled, 0]
    return pl.concat(
        pl.DataFrame({"first": first, "member": chains.egress[pooled, column]}).unique() for column in range(WIDTH)
    ).unique()


class _Replay:
    """Runs the pooled chains through the challenge rule again. The others take one challenge under any scheme."""

    def __init__(self, chains: Chains, seed: int) -> None:
        self._chains = chains
        self.total = int(np.count_nonzero(chains.size))
        pooled = np.flatnonzero(chains.size > 1)
        # From address order, so that the result does not depend on the order of storing.
        self.pooled = np.random.default_rng(seed).permutation(pooled[np.argsort(chains.address[pooled])])
        self._egress, self._size = chains.egress[self.pooled], chains.size[self.pooled]

    def cdf(self, marks: NDArray[np.uint32], pools: KnownPools | None = None) -> Cdf:
        limit = self._chains.limit
        lengths = Rule(limit, pools=pools).replay(marks[self._egress], self._size)
        lengths[0] += self.total - len(self.pooled)
        cdf: Cdf = [share(count, self.total) for count in np.cumsum(lengths).tolist()]
        if lengths[limit]:
            # With --max-chain below 7, what lies between it and "8 or more" was not measured.
            cdf[limit:-1] = [None] * (WIDTH - 1 - limit)
        return cdf


def _prefix_marks(sources: Sequence[bytes], length: int) -> NDArray[np.uint32]:
    """One number for each prefix. IPv6 takes the matching size: /48 for /24, /32 for /16."""
    numbers: dict[tuple[int, int], int] = {}
    dropped = {4: 32 - length, 16: 0 if length == 32 else 128 - 2 * length}
    prefixes = ((len(packed), int.from_bytes(packed) >> dropped[len(packed)]) for packed in sources)
    return np.array([numbers.setdefault(prefix, len(numbers)) for prefix in prefixes], np.uint32)


def _owners(
    chains: Chains,
    table: AsTable,
    rdns: NDArray[np.bool_],
    firsts: NDArray[np.uint32],
    long_firsts: NDArray[np.uint32],
) -> Owners:
    of_source = np.array([table.owner_index(source) for source in chains.sources], np.uint32)

    def counted(indices: NDArray[np.uint32]) -> dict[Owner, int]:
        counts = np.bincount(indices)
        return {table.owners[index]: int(counts[index]) for index in np.flatnonzero(counts)}

    def spread(indices: NDArray[np.uint32]) -> Spread:
        counts = counted(indices)
        routed = [owner for owner in counts if owner.asn]
        return Spread(
            ases=len({owner.asn for owner in routed}),
            countries=len({owner.country for owner in routed} - {None}) if table.flattened else None,
            organisations=len({owner.organisation for owner in routed}) if table.flattened else None,
            unrouted=sum(count for owner, count in counts.items() if not owner.asn),
        )

    def top(indices: NDArray[np.uint32]) -> list[Holder]:
        # An AS may span countries; it is shown with the one where it has most.
        totals, shown = Counter[int](), dict[int, Owner]()
        for owner, count in Counter(counted(indices)).most_common():
            totals[owner.asn] += count
            shown.setdefault(owner.asn, owner)
        return [Holder(*shown[asn], totals[asn]) for asn in sorted(totals, key=lambda asn: (-totals[asn], asn))[:TOP]]

    return Owners(
        open_resolvers=spread(table.owner_indices(chains.address)),
        rdns_addresses=spread(of_source[rdns]),
        pools=spread(of_source[firsts]),
        top_rdns=top(of_source[rdns]),
        long_chains=top(of_source[long_firsts]),
    )
