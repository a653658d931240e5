"""A look-up's findings and table."""

from collections.abc import Iterator
from datetime import UTC, datetime

from ..views.sections import Section, Table, moment
from .lookup import Lookup, PrefixVisit, Visit

_ROLES = {
    "reply_source": "{:,} stored replies came from it.",
    "rdns": "It sent {:,} queries to the probe server.",
    "forwarders": "Our probes to {:,} other addresses led to it. `dnsurvey opt-out` would keep scans from those too.",
    "name_server": "Rounds of `channels measure` asked it {:,} times about a domain.",
    "client": "It is a client in the captures, in {:,} counts of a source and a day.",
}


def lookup_section(result: Lookup) -> Section:
    visits = [_visit_row(visit) for visit in result.scans if isinstance(visit, Visit)]
    of_prefix = [_prefix_row(visit) for visit in result.scans if isinstance(visit, PrefixVisit)]
    tables = [
        Table("Scans", ("Scan", "Survey", "Probed", "When (UTC)", "Outcome", "Opted out since"), visits),
        Table("Scans", ("Scan", "Survey", "Addresses probed", "From (UTC)", "Until", "Opted out"), of_prefix),
    ]
    return Section("Look-up", list(_findings(result)), tables)


def _findings(result: Lookup) -> Iterator[str]:
    probed, unknown = (sum(visit.probed is state for visit in result.scans) for state in (True, None))
    if ":" in result.address:
        yield f"{result.address} is IPv6, and scans probe only IPv4."
    else:
        others = f" For {unknown:,} of the others it is unknown." * bool(unknown)
        yield f"{result.address} was probed by {probed:,} of the {len(result.scans):,} scans in this database.{others}"
    yield from (text.format(count) for name, text in _ROLES.items() if (count := getattr(result.roles, name)))
    for entry in result.opt_outs[:10]:
        note = f": {entry['note']}" if entry["note"] else ""
        yield f"{entry['prefix']} is on the standing list of opt-outs since {moment(entry['added'])}{note}."


def _second(time: float | None) -> str:
    return "-" if time is None else f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}"


def _survey(visit: Visit | PrefixVisit) -> str:
    return visit.survey + " (profile)" * visit.is_profile


def _visit_row(visit: Visit) -> tuple[object, ...]:
    times = visit.times
    when = f"{_second(times[0])}, and {len(times) - 1} more" if times[2:] else ", ".join(map(_second, times))
    return (
        *(visit.scan, _survey(visit), "unknown" if visit.probed is None else visit.probed),
        "about " * visit.time_is_rough + when or None,
        visit.reason or (visit.outcome and f"replied: {visit.outcome}") or "silent",
        _second(visit.opted_out_since),
    )


def _prefix_row(visit: PrefixVisit) -> tuple[object, ...]:
    return visit.scan, _survey(visit), visit.addresses, _second(visit.time), _second(visit.last_time), visit.opted_out
