"""What the records would look like if everyone published what their clients do today."""

from collections import Counter, defaultdict
from dataclasses import asdict, dataclass, field
from pathlib import PurePath
from typing import Any

import numpy as np
import polars as pl
from sqlalchemy import Row

from ...db.erasures import Erased
from ...db.store import Database
from ...inputs.as_tables.table import AsTable
from ...inputs.captures.unread import Unread, notably_unread
from ...protocol.dpar import FAMILIES, IPV4, Family
from ..views.cautions import Caution
from ..views.sections import moment, share
from .cautions import census_cautions, census_notes, is_lab
from .census import Census, take_census
from .periods import day_text
from .policies import POLICIES, STRATEGIES, Totals, bases_of, check_strategy, is_cookie, totals_of, uniformity_of
from .scrambling import Overlap
from .selection import Chosen, Selection, choose, choose_some, site_of
from .space import as_names, covers, subnet_owners

EVERYTHING = Selection()


@dataclass(frozen=True)
class StrategyRecords:
    """The records that one strategy would publish, and what they would drop of the very traffic that they come from."""

    base_policies: dict[str, int]  # of the active bases
    subnet_policies: dict[str, int]  # of the active subnets
    delegations: int
    records: int  # with one for every IPv4 base, or for every active IPv6 base
    subnets_hit: int
    clients_hit: int
    queries_dropped: int


@dataclass(frozen=True)
class DailyLookups:
    """One day's traffic, and the look-ups of records that it would cost a server."""

    day: str
    queries: int
    addresses: int
    bases: int
    subnets: int
    least_lookups: int
    most_lookups: int


@dataclass(frozen=True)
class ClientGroup:
    """The clients and subnets of one AS or one country."""

    name: str
    clients: int
    subnets: int
    cookie_subnets: int


@dataclass(frozen=True)
class FamilyLandscape:
    """The landscape of IPv4 or of IPv6."""

    clients: int
    active_bases: int
    active_subnets: int
    none_share_bases: float | None
    none_share_subnets: float | None
    median_clients_per_base: float | None
    base_policies: dict[str, int]
    delegations: int
    records: int
    uniformity: dict[str, int]
    strategies: dict[str, StrategyRecords]
    days: list[DailyLookups]
    by_as: list[ClientGroup] | None
    by_country: list[ClientGroup] | None
    established: Totals
    thresholds: list[dict[str, int]]  # min_queries, min_days, and the Totals of the public clients that reach them
    left_out: dict[str, int]
    floods: list[dict[str, Any]]  # first_minute, last_minute, sources, repeats, files
    overlaps: list[Overlap]


@dataclass(frozen=True)
class SourceAccounts:
    """The accounts of one source's captures: those used, or those excluded."""

    name: str
    excluded: bool
    files: int
    cut_short: int
    masked: bool
    packets: dict[str, int]
    losses: dict[str, int]
    unread: list[Unread]
    scrambled: bool
    sites: list[str]


@dataclass(frozen=True)
class Landscape:
    """The policies that the counted clients imply, as docs/methods.md defines them."""

    strategy: str
    ipv4: FamilyLandscape
    ipv6: FamilyLandscape
    sources: list[SourceAccounts]
    erased: Erased | None
    table_lacks: int | None  # the IP version, 4 or 6, that the AS table has no rows of
    periods: list[str]
    cautions: list[Caution]
    notes: list[str]
    is_lab: bool
    ipv4_bases: dict[int, str] = field(repr=False)  # the policies of the active ones, for the map

    @property
    def families(self) -> dict[str, FamilyLandscape]:
        return {"ipv4": self.ipv4, "ipv6": self.ipv6}

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if name != "ipv4_bases"}


def analyse_landscape(
    database: Database,
    table: AsTable | None = None,
    strategy: str = "dominant",
    selection: Selection = EVERYTHING,
) -> Landscape:
    check_strategy(strategy)
    with database.read() as connection:
        chosen = (choose if selection.period == EVERYTHING.period else choose_some)(connection, selection)
        return landscape_of(take_census(connection, chosen, selection, strategy, table))


def landscape_of(census: Census) -> Landscape:
    ipv4_bases = bases_of(census.families["ipv4"].subnets, census.strategy)
    scrambled = {each.source for family in census.families.values() for each in family.overlaps if each.scrambled}
    return Landscape(
        strategy=census.strategy,
        ipv4=_family(census, "ipv4"),
        ipv6=_family(census, "ipv6"),
        sources=_sources(census.chosen, scrambled),
        erased=census.erased,
        table_lacks=census.table.missing_family if census.table else None,
        periods=list(map(str, census.chosen.periods)),
        cautions=list(census_cautions(census)),
        notes=list(census_notes(census)),
        is_lab=is_lab(census),
        ipv4_bases=dict(ipv4_bases.select("base", "policy").iter_rows()),
    )


def _family(census: Census, name: str) -> FamilyLandscape:
    family, found, strategy, table = FAMILIES[name], census.families[name], census.strategy, census.table
    subnets = found.subnets
    strategies = {each: _records(family, subnets, each) for each in STRATEGIES}
    clients = bases_of(subnets, strategy)["clients"].to_numpy()
    by_as, by_country = _groups(family, subnets, strategy, table) if table and covers(table, family) else (None, None)

    def idle(active: int, length: int) -> float | None:
        return share(2**length - active, 2**length * bool(census.chosen.tallies))

    return FamilyLandscape(
        clients=int(clients.sum()),
        active_bases=len(clients),
        active_subnets=len(subnets),
        none_share_bases=idle(len(clients), family.base),
        none_share_subnets=idle(len(subnets), family.subnet),
        median_clients_per_base=float(np.median(clients)) if len(clients) else None,
        base_policies=strategies[strategy].base_policies,
        delegations=strategies[strategy].delegations,
        records=strategies[strategy].records,
        uniformity=uniformity_of(subnets),
        strategies=strategies,
        days=[
            DailyLookups(day_text(day), queries, addresses, bases, active, bases, bases + active)
            for day, queries, addresses, bases, active in found.days.iter_rows()
        ],
        by_as=by_as,
        by_country=by_country,
        established=totals_of(found.established, strategy),
        thresholds=[
            {"min_queries": queries, "min_days": days, **asdict(totals)}
            for (queries, days), totals in found.thresholds.items()
        ],
        left_out=found.left_out,
        floods=[
            asdict(flood)
            | {"first_minute": moment(60 * flood.first_minute), "last_minute": moment(60 * flood.last_minute)}
            for flood in found.floods
        ],
        overlaps=found.overlaps,
    )


def _records(family: Family, subnets: pl.DataFrame, strategy: str) -> StrategyRecords:
    bases = bases_of(subnets, strategy)
    policies, delegations = Counter(bases["policy"]), int(bases["delegations"].sum())
    hit = subnets.filter(is_cookie(strategy), pl.col("plain_clients") > 0)
    return StrategyRecords(
        base_policies={policy: policies[policy] for policy in POLICIES},
        subnet_policies={policy: int(bases[policy].sum()) for policy in ("udp", "cookie")},
        delegations=delegations,
        records=delegations + (2**family.base if family is IPV4 else len(bases)),
        subnets_hit=len(hit),
        clients_hit=int(hit["plain_clients"].sum()),
        queries_dropped=int(hit["plain_queries"].sum()),
    )


def _groups(
    family: Family, subnets: pl.DataFrame, strategy: str, table: AsTable
) -> tuple[list[ClientGroup], list[ClientGroup] | None]:
    """The totals by AS and, if the table has them, by country."""
    owners = subnet_owners(subnets["subnet"], family, table)

    def grouped(names: pl.Series) -> list[ClientGroup]:
        totals = subnets.with_columns(name=names).group_by("name")
        rows = totals.agg(pl.sum("clients"), pl.len(), is_cookie(strategy).sum()).iter_rows()
        return sorted((ClientGroup(*row) for row in rows), key=lambda group: (-group.clients, group.name))

    countries = pl.Series([owner.country or "unknown" for owner in table.owners])
    return grouped(as_names(owners, table)), grouped(countries.gather(owners)) if table.has_countries else None


def _sources(chosen: Chosen, scrambled: set[str]) -> list[SourceAccounts]:
    grouped: defaultdict[tuple[str, bool], list[Row[Any]]] = defaultdict(list)
    for is_excluded, rows in ((False, chosen.captures), (True, chosen.excluded)):
        for row in rows:
            grouped[row.source, is_excluded].append(row)
    return [
        SourceAccounts(
            name=name,
            excluded=is_excluded,
            files=len(rows),
            cut_short=sum(row.cut_short for row in rows),
            masked=any(row.masked for row in rows),
            packets=dict(sum((Counter(row.fates) for row in rows), Counter())),
            losses=dict(sum((Counter(row.losses) for row in rows), Counter())),
            unread=[found for row in rows if (found := notably_unread(PurePath(row.path).name, row.fates, row.losses))],
            scrambled=name in scrambled,
            sites=sorted(set(filter(None, map(site_of, rows)))),
        )
        for (name, is_excluded), rows in sorted(grouped.items(), key=lambda item: item[0])
    ]
