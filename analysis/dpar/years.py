"""The report's part on DPAR: the latest period's landscape, and how it came about over the years."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from ...db.store import Database
from ...inputs.as_tables.table import AsTable
from ..views.cautions import Caution
from ..views.drawing import chart
from ..views.sections import Picture, Section, Table, joined_sections
from .cautions import LABELS, census_cautions
from .census import Census, take_census
from .compare import changes_section, compare_periods
from .landscape import landscape_of
from .landscape_view import landscape_section
from .policies import is_cookie
from .selection import Selection, choose
from .two_periods import TwoPeriods, days_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STRATEGY = "dominant"
_STRAY = 0.01  # a period with less than this of the busiest one's queries may be a wrong clock


class Year(NamedTuple):
    """One period's subnets of one family."""

    period: str
    family: str
    queries: int
    active: int
    established: int
    cookie: int  # by the established clients


def dpar_section(database: Database, table: AsTable | None, exclude_sources: Sequence[str]) -> Section:
    """Periods are never pooled. The landscape is the latest one's, and the change is from the one before."""
    selection, years, cautions = Selection(excluded=exclude_sources), list[Year](), list[Caution]()
    latest: deque[Census] = deque(maxlen=2)
    with database.read() as connection:
        chosen = choose(connection, selection)
        if len(chosen.periods) < 2:
            return landscape_section(landscape_of(take_census(connection, chosen, selection, _STRATEGY, table)))
        for period in chosen.periods:
            own = replace(selection, period=period)
            census = take_census(connection, choose(connection, own), own, _STRATEGY, table)
            years += _years(census)
            cautions += [replace(each, text=f"{period}: {each.text}") for each in census_cautions(census)]
            latest = deque((kept for kept in (*latest, census) if not _is_stray(kept, years)), maxlen=2)
    parts = [landscape_section(landscape_of(latest[-1])), _years_section(years)]
    if len(latest) == 2:
        parts.append(changes_section(compare_periods(TwoPeriods(*latest))))
        cautions += parts[-1].cautions
    section = joined_sections(parts)
    return replace(
        section,
        title=f"{section.title} of {days_of(latest[-1])}",
        cautions=list(dict.fromkeys(cautions)),
        notes=list(dict.fromkeys(section.notes)),
    )


def _years(census: Census) -> list[Year]:
    return [
        Year(
            period=days_of(census),
            family=LABELS[name],
            queries=int(family.days["queries"].sum()),
            active=len(family.subnets),
            established=len(family.established),
            cookie=len(family.established.filter(is_cookie(_STRATEGY))),
        )
        for name, family in census.families.items()
    ]


def _is_stray(census: Census, years: Sequence[Year]) -> bool:
    return max(year.queries for year in _years(census)) < _STRAY * max(year.queries for year in years)


def _years_section(years: Sequence[Year]) -> Section:
    header = ("Period", "Family", "Queries", "Active subnets", "Established", "Established, with cookie")
    return Section(
        "The years",
        [],
        details=[Table("Subnets over the years", header, years)],
        pictures=[Picture("Subnets over the years, IPv4 and IPv6 together.", lambda: years_figure(years))],
    )


def years_figure(years: Sequence[Year]) -> "Figure":
    figure, axes = chart("First day of the captures", "Subnets")
    periods = list(dict.fromkeys(year.period for year in years))
    for field, label in (("active", "active"), ("established", "established"), ("cookie", "established, with cookie")):
        totals = [sum(getattr(year, field) for year in years if year.period == period) for period in periods]
        axes.plot([period.partition("..")[0] for period in periods], totals, marker="o", label=label)
    axes.set_ylim(bottom=0)
    axes.margins(x=0.1)
    axes.tick_params("x", labelrotation=35 * (len(periods) > 4))
    axes.legend(frameon=False)
    return figure
