"""Reads some surveys one after another: each one's own count, and the accounts of all."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
from sqlalchemy import Connection, Row

from ...db.probed import Probed
from ...db.reuse import is_reused
from ...db.surveys import Survey
from ...protocol.probe import ProbeKey
from ..views.intervals import Interval
from ..views.sections import share
from .derived import Derived, Tallies, joined
from .derived_tables import DerivedTables
from .population import population_of
from .sampling import Sample


@dataclass(frozen=True)
class SurveyRecord:
    name: str
    started: float
    scans: list[int]
    open_resolvers: int
    pooled_share: float | None
    range_size: int
    sampled: float
    estimate: Interval | None  # of the open resolvers in its whole range; None if all was probed
    found_on_retry: int | None  # by `--again silent` alone; None without such a scan
    is_follow_up: bool  # it asked only what an earlier survey had found
    vantages: list[str]
    is_reused: bool  # its name was given to a later look too


def tallies_of(survey: Survey, by_scan: Mapping[int, Tallies]) -> Tallies:
    """A finished retry counts again those of the silent targets whose answer it lost too."""
    total: Tallies = defaultdict(Counter)
    first_tries = survey.first_tries
    is_retried = any(scan.position >= scan.size for scan in survey.scans if scan not in first_tries)
    for scan in survey.scans:
        for name, counts in by_scan[scan.id].items():
            total[name].update(counts)
            if name == "targets" and is_retried and scan in first_tries:
                total[name]["unanswered"] -= counts["unanswered_and_silent"]
    return total


class Surveys:
    """Only one survey's rows, beside the union so far, are in memory at a time."""

    def __init__(self, connection: Connection, tables: DerivedTables, surveys: Sequence[Survey]) -> None:
        self.records: list[SurveyRecord] = []
        self.tallies: Tallies = defaultdict(Counter)
        self.sample: Sample | None = None  # of the latest
        self.scans = [scan for survey in surveys for scan in survey.scans]
        self.latest = surveys[-1].whole_name if surveys else None
        self.onlookers: list[pl.DataFrame] = []  # by scan
        self._connection, self.tables = connection, tables
        self._foreign: dict[int, int] = {}
        self._by_scan: dict[int, Tallies] = {}
        self.population = population_of(joined(map(self._read, surveys)))
        self.tallies["steps"]["foreign"] = sum(self._foreign.values()) + tables.steps_of_no_scan()

    def _read(self, survey: Survey) -> Derived:
        first_tries = survey.first_tries
        retries = [scan for scan in survey.scans if scan not in first_tries]
        at_first = joined(self._scans(first_tries))
        derived = joined([at_first, *self._scans(retries)])
        for name, counts in tallies_of(survey, self._by_scan).items():
            self.tallies[name].update(counts)
        self.sample = sample = Sample(Probed(self._connection, first_tries))
        is_pooled = (derived.chains["size"] > 1).gather(derived.resolvers["chain_id"])
        self.records.append(
            SurveyRecord(
                name=survey.name,
                started=survey.scans[0].started,
                scans=[scan.id for scan in survey.scans],
                open_resolvers=len(derived.resolvers),
                pooled_share=share(int(is_pooled.sum()), is_pooled.count()),
                range_size=sample.range_size,
                sampled=sample.sampled,
                estimate=None if sample.is_whole else sample.whole_count(derived.resolvers["address"].to_numpy()),
                found_on_retry=len(derived.resolvers) - len(at_first.resolvers) if retries else None,
                is_follow_up=survey.is_follow_up,
                vantages=survey.vantages,
                is_reused=is_reused(self._connection, survey),
            )
        )
        return derived

    def _scans(self, scans: Sequence[Row[Any]]) -> Iterator[Derived]:
        for scan in scans:
            derived = self.tables.of(scan)
            self._by_scan[scan.id] = derived.tallies
            self.onlookers.append(derived.onlookers)
            # Scans with one number share their foreign steps.
            self._foreign[ProbeKey(scan.key).number] = derived.tallies["steps"]["foreign"]
            yield derived
