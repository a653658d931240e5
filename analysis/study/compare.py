"""What changed between two surveys, among the addresses that both probed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from ...base.errors import DnsurveyError
from ...db.erasures import Erased
from ...db.store import Database
from ...db.surveys import named_survey
from ...inputs.as_tables.table import AsTable, Owner
from ...inputs.operators import Operators
from ...protocol.address_set import among
from ...protocol.outcomes import Kind
from ..profile.large_answers import LargeAnswers
from ..profile.profiled import read_profiled
from ..profile.shares import TraitChange, asked_resolvers, profile, trait_changes
from ..profile.software import Software
from ..survey.derived_tables import DerivedTables
from ..survey.harm import Exposure, Harm, harm
from ..survey.operators import depends_on, pools_within
from ..survey.owners import UNKNOWN_COUNTRY
from ..survey.population import population_of
from ..survey.recall import could_explain
from ..survey.responders import Amplification, Manipulation
from ..survey.scope import EVERYTHING, Scope
from ..survey.table_1 import Cdf, Replay
from ..views.intervals import Interval
from ..views.sections import share
from .looks import Look, Standing, pools_used

SCHEMES = {"basic": 32, "/24": 24, "/16": 16}


@dataclass(frozen=True)
class Side:
    """One survey, cut down to the addresses that both probed."""

    name: str
    started: float
    open_resolvers: int
    not_compared: int
    rdns_addresses: int
    pools: int
    pools_within: dict[str, int]  # wholly inside each operator
    pooled_share: float | None
    chain_cdf: dict[str, Cdf]
    without_chain: int
    server_gap_seconds: float
    is_follow_up: bool
    recall: Interval | None
    vantages: list[str]
    as_table_digest: str | None
    amplification: Amplification
    manipulation: Manipulation
    exposure: Exposure

    @property
    def harm(self) -> Harm:
        return Harm(self.amplification, self.manipulation, self.exposure)


@dataclass(frozen=True)
class GroupSide:
    open_resolvers: int
    pools: int  # that they use
    one_challenge: dict[str, float | None]  # the first column of Table 1, by scheme


@dataclass(frozen=True)
class GroupChange:
    """Of the open resolvers in one AS or country, or of those that depend on one operator."""

    name: str
    stayed: int
    appeared: int
    gone: int
    changed_kind: int
    old: GroupSide
    new: GroupSide


@dataclass(frozen=True)
class Comparison:
    stayed: int
    appeared: int
    gone: int
    not_compared: int  # open resolvers at addresses that only one of the two probed
    missed: dict[str, Interval | None]  # how many of those `gone` and `appeared` the misses could explain
    changed_kind: int
    kind_changes: dict[str, dict[str, int]]  # by old kind, then by new
    pools: dict[str, int]  # stayed, appeared and gone; a pool is known by its first address
    old: Side
    new: Side
    by_as: dict[str, GroupChange] | None
    by_country: dict[str, GroupChange] | None
    by_operator: dict[str, GroupChange]
    profile: Mapping[str, TraitChange] | None  # None unless both were profiled
    software: dict[str, Software | None]  # old and new
    large_answers: dict[str, LargeAnswers | None]
    erased: Erased | None
    standings: tuple[Standing, Standing]


class _Compared:
    """One survey's open resolvers among the addresses that the other probed too."""

    def __init__(self, look: Look, other: Look, table: AsTable | None, operators: Operators) -> None:
        derived, survey = look.derived(), look.survey
        self.standing, self.table, found = look.standing(derived), table, len(derived.resolvers)
        self.population = population = population_of(derived.among(other.had_a_look_at))
        del derived
        self._replay, self.recall, compared = Replay(population), self.standing.recall, len(population.resolvers)
        self.pools = set(population.sources.gather(population.pool_members["first"].unique()))
        self.side = Side(
            name=survey.name,
            started=survey.scans[0].started,
            open_resolvers=compared,
            not_compared=found - compared,
            rdns_addresses=len(population.sources),
            pools=len(self.pools),
            pools_within=pools_within(population, operators),
            pooled_share=share(self._replay.pooled, self._replay.total),
            chain_cdf=self._replay.table_1(seed=0),
            without_chain=compared - self._replay.total,
            server_gap_seconds=self.standing.provenance.server_gap_seconds,
            is_follow_up=survey.is_follow_up,
            recall=self.recall and self.recall.share,
            vantages=survey.vantages,
            as_table_digest=table and table.digest,
            **vars(harm(population)),
        )

    def by_group(self, groups: pl.Series) -> dict[int, GroupSide]:
        """`groups` has a number or null for each open resolver."""
        population = self.population
        rows = population.resolvers.with_columns(group=groups).drop_nulls("group")
        at_once = {
            scheme: pl.Series(self._replay.lengths(prefix) == 1).gather(rows["chain_id"])
            for scheme, prefix in SCHEMES.items()
        }
        counted = rows.select("group", **at_once).group_by("group").agg(pl.len(), pl.col(*SCHEMES).mean())
        pools = dict(pools_used(population, rows).rows())
        return {
            group: GroupSide(count, pools.get(group, 0), dict(zip(SCHEMES, shares, strict=True)))
            for group, count, *shares in counted.rows()
        }


def compare_surveys(database: Database, old_name: str, new_name: str, scope: Scope = EVERYTHING) -> Comparison:
    with database.read() as connection:
        surveys = [named_survey(connection, name) for name in (old_name, new_name)]
        if surveys[0].name == surveys[1].name:
            raise DnsurveyError(f"both are survey {surveys[0].name}; `dnsurvey status` lists the others")
        tables = DerivedTables(database, connection)
        looks = [Look(connection, tables, survey) for survey in surveys]
        old, new = (
            _Compared(look, other, scope.table_of(connection, look.survey.whole_name), scope.operators)
            for look, other in zip(looks, reversed(looks), strict=True)
        )
        profiled = [
            read_profiled(connection, tables.index, [survey], side.population)
            for survey, side in zip(surveys, (old, new), strict=True)
        ]
    asked = [
        asked_resolvers(own, side.population) for own, side in zip(profiled, (old, new), strict=True) if own.profiles
    ]
    before, after = (profile(own, side.population, {}) for own, side in zip(profiled, (old, new), strict=True))
    pair, operators = _Pair(old, new), {}
    for name, ranges in scope.operators.items():
        dependents = [depends_on(side.population, ranges).cast(pl.UInt32).replace(0, None) for side in (old, new)]
        operators[name] = pair.changes(dependents, {1: name}).get(name) or GroupChange(name, 0, 0, 0, 0, _NONE, _NONE)
    by_as, by_country = _by_network(pair)
    return Comparison(
        stayed=pair.stayed,
        appeared=new.side.open_resolvers - pair.stayed,
        gone=old.side.open_resolvers - pair.stayed,
        not_compared=old.side.not_compared + new.side.not_compared,
        missed={
            "gone": could_explain(new.recall, pair.stayed, old.side.open_resolvers - pair.stayed),
            "appeared": could_explain(old.recall, pair.stayed, new.side.open_resolvers - pair.stayed),
        },
        changed_kind=int(pair.changed_kind.sum()),
        kind_changes=pair.kind_changes(),
        pools={
            "stayed": len(old.pools & new.pools),
            "appeared": len(new.pools - old.pools),
            "gone": len(old.pools - new.pools),
        },
        old=old.side,
        new=new.side,
        by_as=by_as,
        by_country=by_country,
        by_operator=operators,
        profile=trait_changes(*asked) if len(asked) == 2 else None,
        software={"old": before and before.software, "new": after and after.software},
        large_answers={"old": before and before.large_answers, "new": after and after.large_answers},
        erased=old.standing.provenance.erased,
        standings=(old.standing.with_profile(before), new.standing.with_profile(after)),
    )


def _among(addresses: pl.Series, in_order: pl.Series) -> pl.Series:
    return pl.Series(among(addresses.to_numpy(), in_order.to_numpy()))


_NONE = GroupSide(0, 0, dict.fromkeys(SCHEMES))


class _Pair:
    """Those that stayed are in address order on both sides, so their rows line up."""

    def __init__(self, old: _Compared, new: _Compared) -> None:
        self.sides = old, new
        before, after = (side.population.resolvers for side in self.sides)
        self._stays = _among(before["address"], after["address"]), _among(after["address"], before["address"])
        self.stayed = int(self._stays[0].sum())
        self._kinds = pl.DataFrame({"old": before["kind"].filter(self._stays[0])})
        self._kinds = self._kinds.with_columns(new=after["kind"].filter(self._stays[1]))
        self.changed_kind = (self._kinds["old"] != self._kinds["new"]).fill_null(False)  # unknown is no change

    def kind_changes(self) -> dict[str, dict[str, int]]:
        counts = {(old, new): count for old, new, count in self._kinds.group_by("old", "new").len().rows()}
        return {
            old.name.lower(): {new.name.lower(): counts.get((old, new), 0) for new in Kind if new != old}
            for old in Kind
        }

    def changes(self, groups: Sequence[pl.Series], names: dict[int, str]) -> dict[str, GroupChange]:
        """By name, the group with most arrivals and departures first."""
        before, after = (side.by_group(own) for side, own in zip(self.sides, groups, strict=True))
        was, now = (own.filter(stays) for own, stays in zip(groups, self._stays, strict=True))
        stayers = pl.DataFrame({"group": was, "changed": self.changed_kind}).filter(was == now)
        counts = {row[0]: row[1:] for row in stayers.group_by("group").agg(pl.len(), pl.col("changed").sum()).rows()}
        found = []
        for group in before.keys() | after.keys():
            old, new, (stayed, changed) = before.get(group, _NONE), after.get(group, _NONE), counts.get(group, (0, 0))
            appeared, gone = new.open_resolvers - stayed, old.open_resolvers - stayed
            found.append(GroupChange(names[group], stayed, appeared, gone, changed, old, new))
        return {change.name: change for change in sorted(found, key=lambda c: (-c.appeared - c.gone, c.name))}


def _by_network(pair: _Pair) -> tuple[dict[str, GroupChange] | None, dict[str, GroupChange] | None]:
    """Each side goes by its own table, so an address that changed owners has left one AS and joined another."""
    tables = [side.table for side in pair.sides if side.table]
    if len(tables) < 2:
        return None, None

    def changes(label: Callable[[Owner], str]) -> dict[str, GroupChange]:
        numbers = {text: n for n, text in enumerate(dict.fromkeys(label(o) for table in tables for o in table.owners))}
        groups = [
            pl.Series([numbers[label(owner)] for owner in table.owners], dtype=pl.UInt32).gather(
                table.owner_indices(side.population.resolvers["address"].to_numpy())
            )
            for side, table in zip(pair.sides, tables, strict=True)
        ]
        return pair.changes(groups, dict(enumerate(numbers)))

    labels = {str(owner.asn): owner.label for table in tables for owner in table.owners}
    by_as = {asn: replace(change, name=labels[asn]) for asn, change in changes(lambda owner: str(owner.asn)).items()}
    has_countries = all(table.has_countries for table in tables)
    return by_as, changes(lambda owner: owner.country or UNKNOWN_COUNTRY) if has_countries else None
