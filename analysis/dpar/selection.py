"""Which of a database's captures and clients an analysis takes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, select

from ...base.errors import DnsurveyError, quoted
from ...db.schema.captures import captures, tallies
from ...db.schema.runs import runs
from ...inputs.captures.sites import letter_and_site, with_site
from .periods import ALL_TIME, Period, periods_among

DAY = 86_400


@dataclass(frozen=True)
class Selection:
    """By default, everything. A name in `sources` or `excluded` is a source, a site, or SOURCE/SITE."""

    sources: Sequence[str] = ()
    excluded: Sequence[str] = ()
    public_only: bool = False
    routed_only: bool = False
    min_queries: int = 1
    min_days: int = 1
    period: Period = ALL_TIME


class Tally(NamedTuple):
    """One run's counts for a site and a day."""

    id: int
    source: str
    day: int


@dataclass(frozen=True)
class Chosen:
    """The rows that a selection takes."""

    tallies: list[Tally]
    captures: list[Row[Any]]
    excluded: list[Row[Any]]  # the period's other captures
    is_lab: bool
    period: Period

    @property
    def periods(self) -> list[Period]:
        return periods_among(tally.day for tally in self.tallies)

    @property
    def sources(self) -> list[str]:
        return sorted({tally.source for tally in self.tallies})


def site_of(capture: Row[Any]) -> str | None:
    """Releases before 1.2.0 stored no site, but the path still names it."""
    return capture.site or letter_and_site(PurePath(capture.path))[1]


def choose(connection: Connection, selection: Selection) -> Chosen:
    rows = connection.execute(select(captures).order_by(captures.c.source, captures.c.id)).all()
    wanted = _wanted_sites({(row.source, site_of(row)) for row in rows}, selection)
    counted_together: defaultdict[tuple[int, str], list[Row[Any]]] = defaultdict(list)
    for row in rows:
        counted_together[row.run_id, with_site(row.source, row.site)].append(row)
    days_of: defaultdict[tuple[int, str], list[int]] = defaultdict(list)
    chosen = []
    for tally in connection.execute(select(tallies)):
        days_of[tally.run_id, tally.source].append(tally.day)
        if selection.period.holds(tally.day):
            together = counted_together[tally.run_id, tally.source]
            if _are_wanted(together, wanted, tally.day):
                chosen.append(Tally(tally.id, together[0].source, tally.day))

    def is_in_period(row: Row[Any]) -> bool:
        if row.first_time is not None:
            return selection.period.overlaps(_days_of(row))
        days = days_of[row.run_id, with_site(row.source, row.site)]
        return selection.period == ALL_TIME or any(map(selection.period.holds, days))

    in_period = list(filter(is_in_period, rows))
    used = [row for row in in_period if (row.source, site_of(row)) in wanted]
    ingests = connection.execute(select(runs.c.id, runs.c.parameters).where(runs.c.command == "ingest"))
    lab_runs = {run.id for run in ingests if run.parameters.get("lab")}
    excluded = [row for row in in_period if (row.source, site_of(row)) not in wanted]
    return Chosen(chosen, used, excluded, any(row.run_id in lab_runs for row in used), selection.period)


def choose_some(connection: Connection, selection: Selection) -> Chosen:
    """The same, where an empty choice is a mistake."""
    chosen = choose(connection, selection)
    if chosen.tallies:
        return chosen
    if periods := periods_among(connection.execute(select(tallies.c.day)).scalars()):
        known = ", ".join(map(str, periods))
        raise DnsurveyError(f"no query is counted for those days and sources; the database has {known}")
    raise DnsurveyError("no queries are counted in this database; run `dnsurvey dpar ingest` first")


def _days_of(capture: Row[Any]) -> Period:
    return Period(int(capture.first_time // DAY), int(capture.last_time // DAY))


def _wanted_sites(sites: set[tuple[str, str | None]], selection: Selection) -> set[tuple[str, str | None]]:
    sources = {source for source, _ in sites}

    def named(names: Sequence[str]) -> set[tuple[str, str | None]]:
        found = set()
        for name in names:
            own = {(source, site) for source, site in sites if name in (source, with_site(source, site))}
            if not (own := own or {(source, site) for source, site in sites if name == site}):
                raise DnsurveyError(
                    f"there is no source {quoted(name)}; the database has: {', '.join(sorted(sources))}"
                )
            found |= own
        return found

    return (named(selection.sources) if selection.sources else sites) - named(selection.excluded)


def _are_wanted(together: Sequence[Row[Any]], wanted: set[tuple[str, str | None]], day: int) -> bool:
    """Whether the captures behind one tally are wanted. It must be all of them or none."""
    of_the_day = [row for row in together if row.first_time is None or _days_of(row).holds(day)] or together
    verdicts = {(row.source, site_of(row)) in wanted for row in of_the_day}
    if len(verdicts) > 1:
        raise DnsurveyError(
            f"the sites of {together[0].source} were counted together, by a release before 1.2.0, and cannot be "
            "parted; ingest its captures into a new database"
        )
    return True in verdicts
