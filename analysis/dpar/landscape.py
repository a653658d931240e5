"""What the records would look like if everyone published what their clients do today."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from sqlalchemy import Connection, Row, select

from ...base.errors import DnsurveyError
from ...db.erasures import Erased, erased_from
from ...db.schema.captures import captures
from ...db.store import Database
from ...inputs.as_tables.table import AsTable
from ...inputs.captures.unread import Unread, notably_unread
from ...protocol.dpar import IPV4, IPV6, SUBNETS, Family, Policy
from ..views.sections import share
from .clients import TRANSPORTS, address_text, chosen_tallies, client_days, per_client, shift_to

STRATEGIES = ("dominant", "least-secure")
TOP = 15

_udp, _cookie, _tcp = map(pl.col, TRANSPORTS)


@dataclass(frozen=True)
class Records:
    """The records that one strategy would publish."""

    base_policies: dict[str, int]  # of the active bases
    subnet_policies: dict[str, int]  # of the active subnets
    delegations: int
    records: int  # with one for every IPv4 base, or for every active IPv6 base


@dataclass(frozen=True)
class Day:
    """One day's traffic, and the look-ups of records that it would cost a server."""

    day: str
    queries: int
    addresses: int
    bases: int
    subnets: int
    least_lookups: int
    most_lookups: int


@dataclass(frozen=True)
class Group:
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
    strategies: dict[str, Records]
    days: list[Day]
    by_as: list[Group] | None
    by_country: list[Group] | None


@dataclass(frozen=True)
class Source:
    """The accounts of one source's captures."""

    name: str
    excluded: bool
    files: int
    cut_short: int
    masked: bool
    packets: dict[str, int]
    losses: dict[str, int]
    unread: list[Unread]


@dataclass(frozen=True)
class Landscape:
    """The policies that the counted clients imply, as docs/methods.md defines them."""

    strategy: str
    ipv4: FamilyLandscape
    ipv6: FamilyLandscape
    sources: list[Source]
    erased: Erased | None
    table_lacks: int | None  # the IP version, 4 or 6, that the AS table has no rows of
    ipv4_bases: dict[int, Policy] = field(repr=False)  # the active ones, for the map

    def to_json(self) -> dict[str, Any]:
        return {item.name: _plain(getattr(self, item.name)) for item in fields(self)[:-1]}


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int):
        return value
    return list(map(asdict, value)) if isinstance(value, list) else asdict(value)


def analyse_landscape(
    database: Database, table: AsTable | None = None, strategy: str = "dominant", exclude_sources: Sequence[str] = ()
) -> Landscape:
    if strategy not in STRATEGIES:
        raise DnsurveyError(f"the strategy is {' or '.join(STRATEGIES)}")
    with database.read() as connection:
        chosen = chosen_tallies(connection, exclude_sources)
        subnets4, days4 = _subnets_and_days(connection, chosen, IPV4)
        subnets6, days6 = _subnets_and_days(connection, chosen, IPV6)
        sources, erased = _sources(connection, exclude_sources), erased_from(connection, ["clients"])
    return Landscape(
        strategy,
        _family(IPV4, subnets4, days4, strategy, table, bool(chosen)),
        _family(IPV6, subnets6, days6, strategy, table, bool(chosen)),
        sources,
        erased,
        table.missing_family if table else None,
        {base: Policy(policy) for base, policy in _bases(subnets4, strategy).select("base", "policy").iter_rows()},
    )


def _subnets_and_days(
    connection: Connection, chosen: Sequence[Row[Any]], family: Family
) -> tuple[pl.DataFrame, list[Day]]:
    """For each active subnet its clients in each class, and for each day what a server would look up."""
    subnet, base = (pl.col("high") // 2 ** shift_to(family, length) for length in (family.subnet, family.base))
    subnets, days = [], []
    for rows in client_days(connection, chosen, family):
        classes = {"udp": (_cookie == 0) & (_udp > 0), "cookie": _cookie > 0, "tcp": (_cookie == 0) & (_udp == 0)}
        subnets.append(per_client(rows).group_by(subnet=subnet).agg(**{name: of.sum() for name, of in classes.items()}))
        daily = rows.group_by("day", "high", "low").agg(queries=(_udp + _cookie + _tcp).sum())
        days.append(
            daily.group_by("day").agg(pl.sum("queries"), pl.len(), bases=base.n_unique(), subnets=subnet.n_unique())
        )
    totals = pl.concat(days).cast(pl.Int64).group_by("day").sum().sort("day")
    return pl.concat(subnets), [
        Day(str(date(1970, 1, 1) + timedelta(day)), queries, addresses, bases, subnets, bases, bases + subnets)
        for day, queries, addresses, bases, subnets in totals.iter_rows()
    ]


def _is_cookie(strategy: str) -> pl.Expr:
    """Whether a subnet's policy is `cookie`, from its clients in each class. Otherwise it is `udp`."""
    return (_cookie > _udp) & (_udp == 0) if strategy == "least-secure" else _cookie > _udp


def _bases(subnets: pl.DataFrame, strategy: str) -> pl.DataFrame:
    """One row for each active base. Its policy is its subnets' commonest, and a tie goes to the less strict."""
    marked = subnets.select(
        base=pl.col("subnet") // SUBNETS, strict=_is_cookie(strategy), clients=_udp + _cookie + _tcp
    )
    counted = marked.group_by("base").agg(
        pl.sum("clients"), udp=(~pl.col("strict")).sum(), cookie=pl.sum("strict"), none=SUBNETS - pl.len()
    )
    most = pl.max_horizontal("udp", "cookie", "none")
    policy = (
        pl.when(_udp == most)
        .then(int(Policy.UDP))
        .when(_cookie == most)
        .then(int(Policy.COOKIE))
        .otherwise(int(Policy.NONE))
    )
    return counted.with_columns(policy=policy, delegations=SUBNETS - most)


def _records(family: Family, bases: pl.DataFrame) -> Records:
    policies = Counter(bases["policy"].to_list())
    delegations = int(bases["delegations"].sum())
    return Records(
        {str(policy): policies[policy] for policy in (Policy.NONE, Policy.UDP, Policy.COOKIE)},
        {name: int(bases[name].sum()) for name in ("udp", "cookie")},
        delegations,
        delegations + (2**family.base if family is IPV4 else len(bases)),
    )


def _uniformity(subnets: pl.DataFrame) -> dict[str, int]:
    """The active subnets, by how alike their clients are."""
    total, most = _udp + _cookie + _tcp, pl.max_horizontal(TRANSPORTS)
    tied = pl.sum_horizontal(pl.col(name) == most for name in TRANSPORTS) > 1
    kinds = {
        "one_client": total == 1,
        **{f"all_{name}": (total > 1) & (pl.col(name) == total) for name in TRANSPORTS},
        **{f"favor_{name}": (most < total) & ~tied & (pl.col(name) == most) for name in TRANSPORTS},
        "no_favor": tied,
    }
    return subnets.select(**{name: holds.sum() for name, holds in kinds.items()}).row(0, named=True)


def _family(
    family: Family, subnets: pl.DataFrame, days: list[Day], strategy: str, table: AsTable | None, measured: bool
) -> FamilyLandscape:
    bases = {name: _bases(subnets, name) for name in STRATEGIES}
    strategies = {name: _records(family, frame) for name, frame in bases.items()}
    clients = bases[strategy]["clients"].to_numpy()
    by_as, by_country = (
        _groups(family, subnets, strategy, table) if table and table.missing_family != family.version else (None, None)
    )

    def idle(active: int, length: int) -> float | None:
        return share(2**length - active, 2**length * measured)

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
        uniformity=_uniformity(subnets),
        strategies=strategies,
        days=days,
        by_as=by_as,
        by_country=by_country,
    )


def _groups(
    family: Family, subnets: pl.DataFrame, strategy: str, table: AsTable
) -> tuple[list[Group], list[Group] | None]:
    """The totals by AS and, if the table has them, by country. A subnet belongs to the AS of its first address."""
    firsts = subnets["subnet"].to_numpy() << shift_to(family, family.subnet)
    if family is IPV4:
        indices = table.owner_indices(firsts.astype(np.uint32))
    else:
        indices = np.array([table.owner_index(address_text(family, high)) for high in firsts.tolist()], np.uint32)

    def grouped(names: list[str]) -> list[Group]:
        totals = subnets.with_columns(name=pl.Series(names).gather(indices)).group_by("name")
        ranked = totals.agg((_udp + _cookie + _tcp).sum(), pl.len(), _is_cookie(strategy).sum())
        return sorted((Group(*row) for row in ranked.iter_rows()), key=lambda group: (-group.clients, group.name))

    labels = {owner.asn: owner.label for owner in table.owners}
    countries = [owner.country or "unknown" for owner in table.owners]
    return grouped([labels[owner.asn] for owner in table.owners]), grouped(countries) if table.has_countries else None


def _sources(connection: Connection, excluded: Sequence[str]) -> list[Source]:
    by_name: dict[str, list[Row[Any]]] = {}
    for row in connection.execute(select(captures).order_by(captures.c.source)):
        by_name.setdefault(row.source, []).append(row)
    return [
        Source(
            name,
            name in excluded,
            len(rows),
            sum(row.cut_short for row in rows),
            any(row.masked for row in rows),
            dict(sum((Counter(row.fates) for row in rows), Counter())),
            dict(sum((Counter(row.losses) for row in rows), Counter())),
            [found for row in rows if (found := notably_unread(Path(row.path).name, row.fates, row.losses))],
        )
        for name, rows in by_name.items()
    ]
