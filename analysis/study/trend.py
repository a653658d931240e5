"""A series of surveys: each one's count, and all else among the addresses that every one of them probed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from sqlalchemy import Connection

from ...base.ahead import made_ahead
from ...base.errors import DnsurveyError, quoted
from ...db.probed import Addresses, Probed
from ...db.store import Database
from ...db.surveys import Survey, all_surveys, named_survey, oldest_first
from ...inputs.as_tables.table import AsTable
from ...protocol.address_set import among
from ...protocol.outcomes import Kind
from ..profile.large_answers import LargeAnswers, large_answers
from ..profile.profiled import Profiled, read_profiled
from ..profile.shares import Shares, asked_resolvers, shares
from ..profile.software import Software, software
from ..profile.traits import TRAITS
from ..survey.derived_tables import DerivedTables
from ..survey.harm import Harm, harm
from ..survey.operators import depends_on
from ..survey.owners import UNKNOWN_COUNTRY
from ..survey.population import Population, population_of
from ..survey.recall import could_explain
from ..survey.sampling import Sample
from ..survey.scope import EVERYTHING, Scope
from ..views.intervals import Interval, wilson
from .looks import Look, Standing

GROUPINGS = ("by_as", "by_country", "by_operator")

_IN_COMMON = pl.col("is_common")
# Of a survey, or of one group in it. All but the first are among the addresses in common.
_FIGURES = {
    "open_resolvers": pl.len(),
    "in_common": _IN_COMMON.sum(),
    "survivors": pl.col("survives").sum(),
    "appeared": pl.col("is_new").sum(),
    "returned": pl.col("has_returned").sum(),
    **{kind.name.lower(): (_IN_COMMON & (pl.col("kind") == kind)).sum() for kind in Kind},
    "pools": pl.col("pool").filter(_IN_COMMON).drop_nulls().n_unique(),
    "pooled_share": pl.col("is_pooled").filter(_IN_COMMON).mean(),
}


@dataclass(frozen=True)
class Point:
    survey: str
    started: float
    vantages: list[str]
    open_resolvers: int
    estimate: Interval | None  # for its whole range; None if all of that was probed
    recall: Interval | None
    in_common: int
    survivors: int  # open in the first survey, and in every one since
    appeared: int  # open for the first time
    returned: int  # open again, after a survey in which it was not
    gone: int  # since the survey before
    missed: dict[str, Interval | None]  # of those `gone`, and those that `appeared` or returned
    kinds: dict[str, int]
    rdns_addresses: int
    pools: int
    pooled_share: float | None
    pooled_interval: Interval | None  # where it was a sample
    profile: Shares | None
    software: Software | None
    large_answers: LargeAnswers | None
    harm: Harm
    as_table_digest: str | None
    standing: Standing


@dataclass(frozen=True)
class Trend:
    surveys: list[Point]
    open_in: dict[int, int]  # of the addresses in common, how many were open in so many surveys
    groups: dict[str, pl.DataFrame]  # by grouping: group, name, survey, the figures, and each trait's share
    follow_ups: list[str]  # the surveys that were left out

    @property
    def half_life_days(self) -> float | None:
        """After which at most half of the first survey's had survived; None if more still do."""
        first = self.surveys[0]
        halved = (point for point in self.surveys if first.survivors and point.survivors <= first.survivors / 2)
        return next(((point.started - first.started) / 86400 for point in halved), None)


def trend(
    database: Database, names: Sequence[str] = (), vantage: str | None = None, scope: Scope = EVERYTHING
) -> Trend:
    with database.read() as connection:
        surveys, follow_ups = _chosen(connection, names, vantage)
        tables = DerivedTables(database, connection)
        looks = [Look(connection, tables, survey) for survey in surveys]
        common, not_common = _responders(looks)
        series = _Series(scope, common, not_common)
        points = list(map(series.add, made_ahead(_read(connection, tables, scope, look, not_common) for look in looks)))
    groups = {name: pl.concat(frames, how="diagonal") for name, frames in series.groups.items() if frames}
    open_in = dict(enumerate(np.bincount(series.times_open, minlength=len(points) + 1).tolist()[1:], 1))
    return Trend(points, open_in, groups, follow_ups)


def _chosen(connection: Connection, names: Sequence[str], vantage: str | None) -> tuple[list[Survey], list[str]]:
    """Oldest first. Unless it is named, a follow-up is left out, since it would leave few addresses in common."""
    named = {survey.name: survey for survey in (named_survey(connection, name) for name in names)}
    surveys = list(named.values()) or all_surveys(connection)
    if vantage is not None:
        for survey in (survey for survey in named.values() if vantage not in survey.vantages):
            raise DnsurveyError(f"survey {survey.name} was not scanned from {quoted(vantage)}")
        surveys = [survey.seen_from(vantage) for survey in surveys if vantage in survey.vantages]
    if not surveys:
        raise DnsurveyError("the database has no survey" + (f" from {quoted(vantage)}" if vantage else ""))
    kept = [survey for survey in surveys if names or not survey.is_follow_up] or surveys
    left_out = [survey.name for survey in surveys if survey not in kept]
    return oldest_first(connection, kept), left_out


def _responders(looks: Sequence[Look]) -> tuple[Addresses, Addresses]:
    """The addresses that replied in some survey, in order: those that every survey probed, and the others."""
    replied = np.zeros(0, np.uint32)
    for start in range(0, len(looks), 8):
        replied = np.sort(np.concatenate([replied, *(look.replied() for look in looks[start : start + 8])]))
        replied = replied[np.diff(replied, prepend=~replied[:1]) != 0]
    is_common = np.ones(len(replied), bool)
    for look in looks:
        is_common &= look.had_a_look_at(replied)
    return replied[is_common], replied[~is_common]


class _Reading(NamedTuple):
    """All that a survey's point needs from the database."""

    survey: Survey
    everyone: Population
    in_common: Population
    profiled: Profiled
    sample: Sample
    table: AsTable | None
    standing: Standing


def _read(connection: Connection, tables: DerivedTables, scope: Scope, look: Look, not_common: Addresses) -> _Reading:
    survey, derived = look.survey, look.derived()
    everyone, kept = population_of(derived), derived.among(lambda found: ~among(found, not_common))
    in_common = everyone if kept is derived else population_of(kept)
    return _Reading(
        survey,
        everyone,
        in_common,
        read_profiled(connection, tables.index, [survey], in_common),
        Sample(Probed(connection, survey.first_tries) if survey.first_tries != survey.scans else look.probed),
        scope.table_of(connection, survey.whole_name),
        look.standing(derived),
    )


class _Series:
    """Takes the surveys in order, and keeps what each common address has been so far."""

    def __init__(self, scope: Scope, common: Addresses, not_common: Addresses) -> None:
        self._scope, self._common, self._not_common = scope, common, not_common
        self.times_open, self._was_open = np.zeros(len(common), np.uint16), np.zeros(len(common), bool)
        self.groups: dict[str, list[pl.DataFrame]] = {name: [] for name in GROUPINGS}
        self._earlier: list[Point] = []

    def add(self, reading: _Reading) -> Point:
        survey, everyone, population, profiled, sample, table, standing = reading
        rows = self._next_rows(everyone)
        for name, frame in _grouped(rows, everyone, profiled, table, self._scope):
            self.groups[name].append(
                frame.select("group", "name", pl.lit(survey.name).alias("survey"), pl.exclude("group", "name"))
            )
        counts: dict[str, Any] = rows.select(**_FIGURES).row(0, named=True)
        kinds = {kind.name.lower(): counts.pop(kind.name.lower()) for kind in Kind}
        firsts = population.egress[:, 0][population.size > 1]  # also of further chains
        counts["pools"] = int(np.count_nonzero(np.bincount(firsts)))
        pooled = population.size[population.table_1_chains] > 1
        is_estimated = not sample.is_whole and sample.is_even and len(pooled)
        came = counts["appeared"] + counts["returned"]
        before, stayed = self._earlier[-1] if self._earlier else None, counts["in_common"] - came
        gone = before.in_common - stayed if before else 0
        point = Point(
            survey=survey.name,
            started=survey.scans[0].started,
            vantages=survey.vantages,
            estimate=None if sample.is_whole else sample.whole_count(everyone.resolvers["address"].to_numpy()),
            recall=standing.recall and standing.recall.share,
            gone=gone,
            missed={
                "gone": before and could_explain(standing.recall, stayed, gone),
                "appeared": before and could_explain(before.standing.recall, stayed, came),
            },
            kinds=kinds,
            rdns_addresses=len(population.sources),
            pooled_interval=wilson(int(pooled.sum()), len(pooled), sample.sampled) if is_estimated else None,
            profile=shares(asked_resolvers(profiled, population)) if profiled.profiles else None,
            software=software(profiled.claims),
            large_answers=large_answers(profiled.large),
            harm=harm(population),
            as_table_digest=table and table.digest,
            standing=standing,
            **counts,
        )
        self._earlier.append(point)
        return point

    def _next_rows(self, population: Population) -> pl.DataFrame:
        """One for each open resolver, with what _FIGURES needs."""
        rows, surveys = population.resolvers, len(self._earlier)
        is_common = ~among(found := rows["address"].to_numpy(), self._not_common)
        places = self._common.searchsorted(found[is_common])
        times, was_open = np.zeros(len(rows), np.uint16), np.zeros(len(rows), bool)
        times[is_common], was_open[is_common] = self.times_open[places], self._was_open[places]
        self.times_open[places] += 1
        self._was_open[:] = False
        self._was_open[places] = True
        is_pooled = pl.Series(population.size > 1).gather(rows["chain_id"])
        return rows.with_columns(
            is_common=is_common,
            survives=is_common & (times == surveys),
            is_new=is_common & (times == 0) & (surveys > 0),
            has_returned=(times > 0) & ~was_open,
            is_pooled=is_pooled,
            pool=pl.when(is_pooled).then(pl.Series(population.egress[:, 0]).gather(rows["chain_id"])),
        )


def _grouped(
    rows: pl.DataFrame, population: Population, profiled: Profiled, table: AsTable | None, scope: Scope
) -> Iterator[tuple[str, pl.DataFrame]]:
    if not (table or scope.operators):
        return
    rows = profiled.of_resolvers(rows)
    figures = _FIGURES | {trait: pl.col(trait).filter(_IN_COMMON).mean() for trait in TRAITS}
    if table:
        named = [(str(owner.asn), owner.label, owner.country or UNKNOWN_COUNTRY) for owner in table.owners]
        owners = pl.DataFrame(named, ["asn", "label", "country"], orient="row")
        placed = rows.with_columns(owners[table.owner_indices(rows["address"].to_numpy())])
        yield "by_as", placed.group_by(group="asn").agg(name=pl.col("label").min(), **figures).sort("group")
        if table.has_countries:
            yield "by_country", placed.group_by(group="country", name="country").agg(**figures).sort("group")
    for name, ranges in scope.operators.items():
        own = rows.filter(depends_on(population, ranges))
        yield "by_operator", own.select(group=pl.lit(name), name=pl.lit(name), **figures)
