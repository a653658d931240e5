"""What `dpar compare` and `dpar try` share: a census of each of two periods, and the doubts about the pair."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ...base.durations import duration
from ...db.store import Database
from ...inputs.as_tables.table import AsTable
from ..views.cautions import Caution
from .cautions import LABELS, census_cautions, census_notes, is_lab
from .census import EVERY_PUBLIC, Census, take_census
from .evidence import HOUR, evidence_of
from .periods import Period
from .policies import check_strategy
from .selection import Selection, choose_some

_UNEQUAL = 2  # the factor between two periods' hours


@dataclass(frozen=True)
class TwoPeriods:
    old: Census
    new: Census

    @property
    def is_lab(self) -> bool:
        return is_lab(self.old) or is_lab(self.new)

    def notes(self) -> list[str]:
        old, new = list(census_notes(self.old)), list(census_notes(self.new))
        notes = [note for note in old if note in new]
        notes += [f"{days_of(self.old)}: {note}" for note in old if note not in new]
        return notes + [f"{days_of(self.new)}: {note}" for note in new if note not in old]

    def cautions(self) -> Iterator[Caution]:
        old, new = self.old, self.new
        if {tally.day for tally in old.chosen.tallies} & {tally.day for tally in new.chosen.tallies}:
            yield Caution("overlapping_periods", "The periods share days, so they agree more than separate ones would.")
        if old.chosen.sources != new.chosen.sources:
            lists = (f"{', '.join(census.chosen.sources)} in {days_of(census)}" for census in (old, new))
            text = f"The periods have different sources, which see different clients: {'; '.join(lists)}."
            yield Caution("different_sources", f"{text} See --exclude-source.")
        for name, label in LABELS.items():
            if bool(len(old.families[name].subnets)) != bool(len(new.families[name].subnets)):
                text = f"Only one period has {label} clients. The other's captures may not cover {label} at all."
                yield Caution("missing_family", text)
        for census in (old, new):
            yield from (replace(each, text=f"{days_of(census)}: {each.text}") for each in census_cautions(census))

    def length_cautions(self) -> Iterator[Caution]:
        hours = [evidence_of(census.chosen).hours for census in (self.old, self.new)]
        if min(hours) > 0 and max(hours) > _UNEQUAL * min(hours):
            old, new = (duration(each * HOUR) for each in hours)
            text = (
                f"The old period's captures ran for {old} and the new one's for {new}. A longer one finds more clients."
            )
            yield Caution("different_lengths", text)


def days_of(census: Census) -> str:
    """From the first day with queries to the last."""
    periods = census.chosen.periods
    return str(Period(periods[0].first, periods[-1].last))


def read_two_periods(
    db: Path, old: str, new: str, table: AsTable | None, strategy: str, selection: Selection
) -> TwoPeriods:
    check_strategy(strategy)
    periods = [Period.from_text(text) for text in (old, new)]
    with Database(db) as database, database.read() as connection:
        chosen = [choose_some(connection, replace(selection, period=period)) for period in periods]
        return TwoPeriods(
            *(take_census(connection, each, selection, strategy, table, [EVERY_PUBLIC]) for each in chosen)
        )
