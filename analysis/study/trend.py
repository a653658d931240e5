"""A series of surveys: each one's count, and all else among the addresses that every one of them probed."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from sqlalchemy import Connection

from ...base.ahead import made_ahead
from ...base.errors import DnsurveyError, quoted
from ...db.probed import Addresses
from ...db.store import Database
from ...db.surveys import Survey, all_surveys, named_survey, oldest_first
from ...inputs.as_tables.table import AsTable
from ...protocol.address_set import among
from ...protocol.outcomes import Kind
from ..profile.large_answers import LargeAnswers
from ..profile.profiled import Profiled, read_profiled
from ..profile.shares import Profile, Shares, profile
from ..profile.software import Software
from ..profile.traits import TRAITS
from ..survey.derived_tables import DerivedTables
from ..survey.harm import Harm, harm
from ..survey.operators import depends_on, pools_within
from ..survey.owners import UNKNOWN_COUNTRY
from ..survey.population import Population, population_of
from ..survey.recall import could_explain
from ..survey.sampling import Sample
from ..survey.scope import EVERYTHING, Scope
from ..views.intervals import Interval, wilson
from .looks import Look, Standing, pools_used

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
    "pooled_share": pl.col("is_pooled").filter(_IN_COMMON).mean(),
}


@dataclass(frozen=True)
class Point:
    survey: str
    started: float
    vantages: list[str]
    is_follow_up: bool
    range_size: int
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
    pools_within: dict[str, int]  # wholly inside each operator
    pooled_share: float | None
    pooled_interval: Interval | None  # where any of the surveys was a sample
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
    groups: dict[str, pl.DataFrame]  # by grouping: for each group and survey, the figures and each trait's share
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
        series = _Series(scope, common, not_common, is_sampled=not all(look.sample.is_whole for look in looks))
        points = list(map(series.add, made_ahead(_read(connection, tables, scope, look, not_common) for look in looks)))
    groups = {name: _for_every_survey(frames, points) for name, frames in series.groups.items() if frames}
    open_in = dict(enumerate(np.bincount(series.everyone.times, minlength=len(points) + 1).tolist()[1:], 1))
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
    profile: Profile | None
    sample: Sample
    table: AsTable | None
    standing: Standing


def _read(connection: Connection, tables: DerivedTables, scope: Scope, look: Look, not_common: Addresses) -> _Reading:
    survey, derived = look.survey, look.derived()
    everyone, kept = population_of(derived), derived.among(lambda found: ~among(found, not_common))
    in_common = everyone if kept is derived else population_of(kept)
    profiled = read_profiled(connection, tables.index, [survey], in_common)
    own, table = profile(profiled, in_common, {}), scope.table_of(connection, survey.whole_name)
    return _Reading(
        survey, everyone, in_common, profiled, own, look.sample, table, look.standing(derived).with_profile(own)
    )


class _Members:
    """What each common address has been so far. One that changes its group begins anew there."""

    def __init__(self, size: int) -> None:
        self.times, self._was_in, self._groups = (np.zeros(size, kind) for kind in (np.uint16, bool, np.uint32))
        self._surveys = 0

    def add(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Takes the next survey's, and adds what _FIGURES needs."""
        is_common = rows["is_common"].to_numpy()
        places = rows["place"].to_numpy()[is_common]
        if "group" in rows:
            groups = rows["group"].hash().to_numpy()[is_common].astype(np.uint32)
            self.times[places] *= self._groups[places] == groups
            self._groups[places] = groups
        times, was_in = np.zeros(len(rows), np.uint16), np.zeros(len(rows), bool)
        times[is_common], was_in[is_common] = self.times[places], self._was_in[places]
        self.times[places] += 1
        self._was_in[:] = False
        self._was_in[places] = True
        earlier, self._surveys = self._surveys, self._surveys + 1
        return rows.with_columns(
            survives=is_common & (times == earlier),
            is_new=is_common & (times == 0) & (earlier > 0),
            has_returned=(times > 0) & ~was_in,
        )


class _Series:
    """Takes the surveys in order."""

    def __init__(self, scope: Scope, common: Addresses, not_common: Addresses, is_sampled: bool) -> None:
        self._scope, self._common, self._not_common, self._is_sampled = scope, common, not_common, is_sampled
        self.everyone = _Members(len(common))
        self._members: dict[tuple[str, str], _Members] = defaultdict(lambda: _Members(len(common)))
        self.groups: dict[str, list[pl.DataFrame]] = {name: [] for name in GROUPINGS}
        # An operator is listed even if nobody ever depends on it.
        self.groups["by_operator"] = [pl.DataFrame({"group": [name], "name": [name]}) for name in scope.operators]
        self._before: Point | None = None

    def add(self, reading: _Reading) -> Point:
        survey, everyone, population, _, own, sample, table, standing = reading
        found = everyone.resolvers["address"].to_numpy()
        rows = everyone.resolvers.with_columns(
            is_common=~among(found, self._not_common),
            place=self._common.searchsorted(found),
            is_pooled=pl.Series(everyone.size > 1).gather(everyone.resolvers["chain_id"]),
        )
        self._add_groups(rows, reading)
        counts: dict[str, Any] = self.everyone.add(rows).select(**_FIGURES).row(0, named=True)
        kinds = {kind.name.lower(): counts.pop(kind.name.lower()) for kind in Kind}
        firsts = population.egress[:, 0][population.size > 1]  # also of further chains
        pooled = population.size[population.table_1_chains] > 1
        is_estimated = self._is_sampled and sample.is_even and len(pooled)
        sampled = sample.sampled * counts["in_common"] / max(1, len(found))
        came = counts["appeared"] + counts["returned"]
        before, stayed = self._before, counts["in_common"] - came
        gone = before.in_common - stayed if before else 0
        self._before = Point(
            survey=survey.name,
            started=survey.scans[0].started,
            vantages=survey.vantages,
            is_follow_up=survey.is_follow_up,
            range_size=sample.range_size,
            estimate=None if sample.is_whole else sample.whole_count(found),
            recall=standing.recall and standing.recall.share,
            gone=gone,
            missed={
                "gone": before and could_explain(standing.recall, stayed, gone),
                "appeared": before and could_explain(before.standing.recall, stayed, came),
            },
            kinds=kinds,
            rdns_addresses=len(population.sources),
            pools=int(np.count_nonzero(np.bincount(firsts))),
            pools_within=pools_within(population, self._scope.operators),
            pooled_interval=wilson(int(pooled.sum()), len(pooled), sampled) if is_estimated else None,
            profile=own and own.traits,
            software=own and own.software,
            large_answers=own and own.large_answers,
            harm=harm(population),
            as_table_digest=table and table.digest,
            standing=standing,
            **counts,
        )
        return self._before

    def _add_groups(self, rows: pl.DataFrame, reading: _Reading) -> None:
        figures = _FIGURES | {trait: pl.col(trait).filter(_IN_COMMON).mean() for trait in TRAITS}
        for grouping, operator, own in _grouped(rows, reading, self._scope):
            own = self._members[grouping, operator].add(own)
            counted = own.group_by("group").agg(pl.col("name").min(), survey=pl.lit(reading.survey.name), **figures)
            pools = pools_used(reading.everyone, own.filter(_IN_COMMON))
            self.groups[grouping].append(counted.join(pools, on="group", how="left"))


def _grouped(rows: pl.DataFrame, reading: _Reading, scope: Scope) -> Iterator[tuple[str, str, pl.DataFrame]]:
    """A grouping, and its rows with `group` and `name`. Operators may share a resolver, so they come one by one."""
    if not ((table := reading.table) or scope.operators):
        return
    rows = reading.profiled.of_resolvers(rows)
    if table:
        named = [(str(owner.asn), owner.label, owner.country or UNKNOWN_COUNTRY) for owner in table.owners]
        owners = pl.DataFrame(named, ["group", "name", "country"], orient="row")
        placed = rows.with_columns(owners[table.owner_indices(rows["address"].to_numpy())])
        yield "by_as", "", placed
        if table.has_countries:
            yield "by_country", "", placed.with_columns(group="country", name="country")
    for name, ranges in scope.operators.items():
        own = rows.filter(depends_on(reading.everyone, ranges))
        yield "by_operator", name, own.with_columns(group=pl.lit(name), name=pl.lit(name))


def _for_every_survey(frames: Sequence[pl.DataFrame], points: Sequence[Point]) -> pl.DataFrame:
    """A group that a survey did not find counts 0 there, so that its fall shows."""
    found = pl.concat(frames, how="diagonal")
    groups = found.group_by("group").agg(pl.col("name").last()).sort("group")
    rows = groups.join(
        pl.DataFrame({"survey": [point.survey for point in points]}), how="cross", maintain_order="left_right"
    )
    rows = rows.join(found.drop("name"), on=["group", "survey"], how="left", maintain_order="left")
    rows = rows.with_columns(pl.selectors.integer().fill_null(0))
    stayed = pl.col("in_common") - pl.col("appeared") - pl.col("returned")
    return rows.with_columns(gone=(pl.col("in_common").shift().over("group") - stayed).fill_null(0))
