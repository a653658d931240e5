"""One pass over a selection's clients. Every figure of the landscape derives from what it keeps."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import NamedTuple

import polars as pl
from sqlalchemy import Connection

from ...base.errors import DnsurveyError
from ...db.erasures import Erased, erased_from
from ...db.schema.captures import TRANSPORTS
from ...inputs.as_tables.table import AsTable
from ...protocol.dpar import FAMILIES, IPV4, Family
from .clients import client_days, key_of, prefix_of
from .floods import Flood, Timing, add_minutes, find_floods, flooded_by_source, is_of_a_flood, minutes_of
from .policies import Totals, subnets_of, totals_of
from .scrambling import Overlap, find_scrambled, overlaps_of
from .selection import Chosen, Selection
from .space import FIRST_MULTICAST, covers, is_special, owner_indices

ESTABLISHED_QUERIES = 2
EVERY_PUBLIC = (1, 1)  # a threshold: the least queries and days
THRESHOLDS = (EVERY_PUBLIC, (2, 1), (3, 1), (5, 1), (10, 1), (100, 1), (2, 2))

_queries, _days, _special = map(pl.col, ("queries", "days", "special"))


@dataclass(frozen=True)
class FamilyCensus:
    subnets: pl.DataFrame  # as `subnets_of` gives them
    established: pl.DataFrame  # the same, of the established clients
    public: Totals
    thresholds: dict[tuple[int, int], Totals]  # of the public clients with at least so many queries and days
    days: pl.DataFrame  # day, queries, addresses, bases, subnets
    left_out: dict[str, int]  # clients, by the first option that excludes them
    floods: list[Flood]
    overlaps: list[Overlap]
    # The special-purpose sources that are seen enough to be established, even if an option leaves them out,
    # and those of them in 224.0.0.0/3.
    repeated_special: int
    repeated_multicast: int


@dataclass(frozen=True)
class Census:
    chosen: Chosen
    strategy: str
    families: dict[str, FamilyCensus]
    table: AsTable | None
    erased: Erased | None


def take_census(
    connection: Connection,
    chosen: Chosen,
    selection: Selection,
    strategy: str,
    table: AsTable | None,
    thresholds: Sequence[tuple[int, int]] = THRESHOLDS,
) -> Census:
    if selection.routed_only and table is None:
        raise DnsurveyError("only an AS table says what is routed; give one with --asn")
    families = {
        name: _family_census(_Reader(connection, chosen, selection, family, table), strategy, thresholds)
        for name, family in FAMILIES.items()
    }
    return Census(chosen, strategy, families, table, erased_from(connection, ["clients"]))


def is_established(floods: Sequence[Flood] = ()) -> pl.Expr:
    """Whether a client's address is public, and was seen too much to be a forged one."""
    return ~_special & _is_seen_enough(floods)


def _is_seen_enough(floods: Sequence[Flood] = ()) -> pl.Expr:
    repeating = [flood for flood in floods if flood.repeats]
    return (_queries >= ESTABLISHED_QUERIES) & ~is_of_a_flood(repeating)


class _Block(NamedTuple):
    rows: pl.DataFrame  # those of the selected clients
    clients: pl.DataFrame
    left_out: Counter[str]
    special: pl.DataFrame  # the special-purpose clients that are seen as much as the selection asks, kept or not


@dataclass(frozen=True)
class _Reader:
    connection: Connection
    chosen: Chosen
    selection: Selection
    family: Family
    table: AsTable | None

    def blocks(self) -> Iterator[_Block]:
        is_seen = (_queries >= self.selection.min_queries) & (_days >= self.selection.min_days)
        for rows in client_days(self.connection, self.chosen.tallies, self.family):
            clients, left_out = self._clients(rows), Counter[str]()
            special = clients.filter(_special, is_seen).select("high", "queries", "first_minute", "last_minute")
            for reason, is_kept in self._conditions().items():
                kept = clients.filter(is_kept)
                clients, left_out[reason] = kept, len(clients) - len(kept)
            rows = rows.join(clients, key_of(self.family), "semi") if left_out.total() else rows
            yield _Block(rows, clients, left_out, special)

    def _clients(self, rows: pl.DataFrame) -> pl.DataFrame:
        # A client with a row from an earlier release may have been there at any time.
        is_timed = pl.col("first_minute").null_count() == 0
        clients = (
            rows.sort("high")
            .group_by(key_of(self.family), maintain_order=True)
            .agg(
                pl.col(TRANSPORTS).sum(),
                pl.min("source", "first_minute"),
                pl.max("last_minute"),
                is_timed=is_timed,
                days=pl.col("day").n_unique(),
            )
        )
        special = unrouted = is_special(clients["high"], self.family)
        if self.table and covers(self.table, self.family):
            unrouted = owner_indices(clients["high"], self.family, self.table) == 0
        return clients.with_columns(
            pl.when("is_timed").then(pl.col("first_minute", "last_minute")),
            subnet=prefix_of(self.family, self.family.subnet),
            queries=pl.sum_horizontal(TRANSPORTS),
            special=special,
            unrouted=unrouted,
            unroutable=special | unrouted,
        ).sort("subnet")  # Polars groups a sorted column without hashing it

    def _conditions(self) -> dict[str, pl.Expr]:
        selection = self.selection
        conditions = {
            "special_purpose": (selection.public_only, ~_special),
            "unrouted": (selection.routed_only, ~pl.col("unrouted")),
            "few_queries": (selection.min_queries > 1, _queries >= selection.min_queries),
            "few_days": (selection.min_days > 1, _days >= selection.min_days),
        }
        return {reason: is_kept for reason, (applies, is_kept) in conditions.items() if applies}


def _family_census(reader: _Reader, strategy: str, wanted: Sequence[tuple[int, int]]) -> FamilyCensus:
    family, left_out = reader.family, Counter[str]()
    has_several_sources = len(reader.chosen.sources) > 1
    timing = Timing.of(reader.chosen)
    subnets, established, days, minutes, overlaps, specials = [], [], [], [], [], []
    thresholds = {least: Counter[str]() for least in wanted}
    for rows, clients, excluded, special in reader.blocks():
        specials.append(special.filter(_is_seen_enough()))
        subnets.append(subnets_of(clients))
        established.append(subnets_of(clients.filter(is_established())))
        days.append(_days_of(rows, family))
        minutes = [add_minutes([*minutes, minutes_of(clients, timing)])]
        if has_several_sources:
            overlaps.append(overlaps_of(rows, clients, family))
        left_out.update(excluded)
        for (least_queries, least_days), totals in thresholds.items():
            enough = clients.filter(~_special, _queries >= least_queries, _days >= least_days)
            totals.update(asdict(totals_of(subnets_of(enough), strategy)))  # blocks share no base
    floods = find_floods(minutes[0], timing, reader.chosen.captures)
    if any(flood.repeats for flood in floods):  # rare, so a second pass is cheaper than keeping every client
        established = [subnets_of(block.clients.filter(is_established(floods))) for block in reader.blocks()]
    every_subnet, repeated = pl.concat(subnets), pl.concat(specials).filter(_is_seen_enough(floods))["high"]
    return FamilyCensus(
        subnets=every_subnet,
        established=pl.concat(established),
        public=Totals(**thresholds[EVERY_PUBLIC]),
        thresholds={least: Totals(**totals) for least, totals in thresholds.items()},
        days=pl.concat(days).cast(pl.Int64).group_by("day").sum().sort("day"),
        left_out=dict(left_out),
        floods=floods,
        overlaps=find_scrambled(overlaps, int(every_subnet["clients"].sum()), flooded_by_source(minutes[0], floods)),
        repeated_special=len(repeated),
        repeated_multicast=int((repeated >= FIRST_MULTICAST).sum()) if family is IPV4 else 0,
    )


def _days_of(rows: pl.DataFrame, family: Family) -> pl.DataFrame:
    bases, subnets = (prefix_of(family, length).n_unique() for length in (family.base, family.subnet))
    addresses = (pl.col("high") if family is IPV4 else pl.struct(key_of(family))).n_unique()
    queries = pl.sum_horizontal(TRANSPORTS).sum()
    return rows.group_by("day").agg(queries=queries, addresses=addresses, bases=bases, subnets=subnets)
