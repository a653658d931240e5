"""The tables that say whose networks a survey found, and whom they depend on."""

from collections.abc import Iterator

from ..views.sections import Table, percent, share, with_interval
from .owners import TOP, Holder, Owners
from .pools import Pools


def who_tables(result: Pools) -> Iterator[Table]:
    if result.operators:
        intervals = result.estimate.operators if result.estimate else {}
        rows = [
            (name, o.open_resolvers, with_interval(o.share, intervals.get(name)), o.rdns_addresses, o.pools)
            for name, o in result.operators.items()
        ]
        note = (
            "An open resolver depends on an operator if one of its chains holds an address in that operator's ranges."
        )
        yield Table("Public resolvers", ("Operator", "Open resolvers", "Share", "RDNS addresses", "Pools"), rows, note)
    if result.owners:
        yield from _owner_tables(result, result.owners)


def _owner_tables(result: Pools, owners: Owners) -> list[Table]:
    def ranking(title: str, unit: str, holders: list[Holder], total: int) -> Table:
        rows = [
            (
                f"AS{h.asn}" if h.asn else "unrouted",
                h.name,
                h.country,
                h.count,
                percent(share(h.count, total)),
            )
            for h in holders
        ]
        return Table(title, ("AS", "Name", "Country", unit, "Share"), rows)

    countries = [
        (country, count, percent(share(count, result.open_resolvers)))
        for country, count in list((owners.by_country or {}).items())[:TOP]
    ]
    spreads = [
        ("Open resolvers", owners.open_resolvers, "20,000 ASes, 221 countries"),
        ("RDNS addresses", owners.rdns_addresses, "13,000 ASes, 210 countries"),
        ("Pools", owners.pools, "over 900 organisations"),
    ]
    return [
        Table(
            "Where they are",
            ("", "ASes", "Countries", "Organisations", "Unrouted", "Paper, 2016"),
            [(name, s.ases, s.countries, s.organisations, s.unrouted, paper) for name, s, paper in spreads],
            "ASes whose names differ only in their first word, which is a registry's code, are one organisation.",
        ),
        ranking("ASes with most open resolvers", "Open resolvers", owners.by_as[:TOP], result.open_resolvers),
        Table("Countries with most open resolvers", ("Country", "Open resolvers", "Share"), countries),
        ranking("ASes with most RDNS addresses", "Addresses", owners.top_rdns, result.rdns_addresses),
        ranking("Who causes the longest chains", "Chains", owners.long_chains, result.long_chains),
    ]
