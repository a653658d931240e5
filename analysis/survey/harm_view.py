"""The findings and tables on amplification, false answers and weak source ports."""

from collections.abc import Iterator, Mapping

from ..views.sections import Table, counted, finding, percent
from .harm import Harm
from .owners import Holder

_SORTS = {"false_answers": "false answers", "repeaters": "repeaters", "behind_weak": "resolvers behind weak ports"}


def factor(value: float | None) -> str:
    return "-" if value is None else f"{value:,.1f}"


def harm_findings(harm: Harm) -> Iterator[str]:
    amplified, false, exposed = harm.amplification, harm.manipulation, harm.exposure
    if not amplified.responders:
        return
    repeaters = f" {counted(amplified.repeaters, 'repeater')} sent {percent(amplified.repeaters_share)} of all bytes."
    yield finding(
        f"Replies are {factor(amplified.median)} times as large as the probe at the median, and "
        f"{factor(amplified.p99)} at the 99th percentile.{repeaters * bool(amplified.repeaters)}",
        "A repeater sends its reply many times. An attacker would ask for far larger answers than our probe does.",
    )
    yield finding(
        f"{counted(false.changed, 'target')} gave a false answer, and {counted(false.conflicting, 'open resolver')} a "
        "false one beside the true one.",
        "A client takes whichever comes first. A false one may be the target's doing, or that of a box on the path.",
    )
    if any(exposed.ports.values()):
        yield finding(
            f"{exposed.open_resolvers_behind:,} open resolvers depend on {exposed.weak_rdns:,} RDNS addresses with "
            f"weak source ports; for {exposed.open_resolvers_unknown:,} it is unknown.",
            "Fixed, sequential or few ports make it easy to forge an answer. A NAT in front of a sound resolver may "
            "be the cause. An address that served only a few probes gets no verdict.",
        )


def harm_tables(harm: Harm, by_as: Mapping[str, list[Holder]] | None) -> Iterator[Table]:
    amplified, false, exposed = harm.amplification, harm.manipulation, harm.exposure
    if not amplified.responders:
        return
    rows = [(band.capitalize(), count) for band, count in amplified.distribution.items()]
    yield Table("Amplification of the probe", ("Bytes back for each byte", "Targets"), rows)
    note = f"Of {false.distinct_answers:,} in all. `export responders` says who gave which."
    rows = [(answer.address, answer.targets) for answer in false.top_answers]
    yield Table("Where false answers lead", ("Address", "Targets"), rows, note, has_addresses=True)
    rows = [(name.capitalize(), count) for name, count in false.ttl.items() if count]
    yield Table("The TTL of the true answer", ("", "Open resolvers"), rows)
    rows = [
        *((verdict.capitalize(), count) for verdict, count in exposed.ports.items()),
        ("Unknown", exposed.unknown_rdns),
    ]
    note = "Of the weak, {mixed_case:,} use random letter case, {cookie:,} cookies and {neither:,} neither."
    yield Table(
        "Source ports", ("", "RDNS addresses"), rows, note.format(**exposed.weak_using) + " A NAT may be the cause."
    )
    for sort, holders in (by_as or {}).items():
        rows = [(f"AS{holder.asn}" if holder.asn else "unrouted", holder.name, holder.count) for holder in holders]
        yield Table(f"ASes with most {_SORTS[sort]}", ("AS", "Name", "Count"), rows)


def harm_figures(harm: Harm, pools_within: Mapping[str, int]) -> dict[str, object]:
    """Those that stand side by side for several surveys. A smaller one knows the ports of fewer upstreams."""
    ttl = harm.manipulation.ttl
    return {
        "Median amplification": factor(harm.amplification.median),
        "Repeaters": harm.amplification.repeaters,
        "False answers": harm.manipulation.changed,
        "Conflicting answers": harm.manipulation.conflicting,
        "Rewritten TTLs": None if ttl["unknown"] else ttl["raised"] + ttl["lowered"],
        "Weak RDNS addresses": harm.exposure.weak_rdns,
        "Behind weak ports": harm.exposure.open_resolvers_behind,
        "Behind unknown ports": harm.exposure.open_resolvers_unknown,
        **{f"Pools inside {name}": count for name, count in pools_within.items()},
    }
