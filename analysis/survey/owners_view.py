"""The tables that say whose networks a survey found, and whom they depend on."""

from collections.abc import Iterator

from ..views.sections import Table, percent, share, with_interval
from .owners import TOP, Holder, Owners
from .result import SurveyResult


def owner_findings(result: SurveyResult) -> Iterator[str]:
    if (owners := result.owners) and (routed := [holder for holder in owners.by_as if holder.asn]):
        largest = routed[0]
        yield (
            f"The open resolvers lie in {owners.open_resolvers.ases:,} ASes. The largest share, "
            f"{percent(share(largest.count, result.resolvers.count))}, is in AS{largest.asn} {largest.name or ''}"
        ).rstrip() + "."
    if result.operators:
        dependents = (f"{percent(found.share)} depend on {name}" for name, found in result.operators.items())
        yield f"Of the open resolvers with a whole chain, {', '.join(dependents)}."


def owner_tables(result: SurveyResult) -> Iterator[Table]:
    if result.operators:
        intervals = result.estimate.operators if result.estimate else {}
        rows = [
            (
                name,
                o.open_resolvers,
                with_interval(o.share, intervals.get(name)),
                o.rdns_addresses,
                o.pools,
                f"{o.pools_within:,} ({percent(o.pools_within_share)})",
            )
            for name, o in result.operators.items()
        ]
        note = (
            "An open resolver depends on an operator if one of its chains holds an address in that operator's ranges. "
            "The paper found 14% of all pools wholly inside Google."
        )
        yield Table(
            "Public resolvers",
            ("Operator", "Open resolvers", "Share", "RDNS addresses", "Pools", "Wholly inside"),
            rows,
            note,
        )
    if result.onlookers.by_as:
        rows = [(f"AS{o.asn}" if o.asn else "unrouted", o.name, o.addresses, o.lookups) for o in result.onlookers.by_as]
        yield Table("ASes of onlookers", ("AS", "Name", "Addresses", "Look-ups"), rows[:TOP])
    if result.owners:
        yield from _network_tables(result, result.owners)


def _network_tables(result: SurveyResult, owners: Owners) -> list[Table]:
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
        (country, count, percent(share(count, result.resolvers.count)))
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
            "ASes whose names differ only in a registry's code at their start are one organisation. "
            f"The AS table's digest is {owners.table_digest[:16]}.",
        ),
        ranking("ASes with most open resolvers", "Open resolvers", owners.by_as[:TOP], result.resolvers.count),
        Table("Countries with most open resolvers", ("Country", "Open resolvers", "Share"), countries),
        ranking("ASes with most RDNS addresses", "Addresses", owners.top_rdns, result.pools.rdns_addresses),
        ranking("Who causes the longest chains", "Chains", owners.long_chains, result.lengths.long_chains),
    ]
