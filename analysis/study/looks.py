"""One survey as compare, trend and history see it: what it found, and which addresses it had a look at."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from sqlalchemy import Connection, Row

from ...db.probed import Addresses, Probed
from ...db.reuse import is_reused
from ...db.surveys import Survey
from ...protocol.address_set import among
from ..profile.shares import Profile
from ..profile.view import profile_cautions
from ..survey.cautions import NOTABLE_LOSS, collection_cautions, intercepted_scans, range_cautions, reuse_caution
from ..survey.derived import Derived, Tallies, joined
from ..survey.derived_tables import DerivedTables
from ..survey.interception import interception
from ..survey.population import Population
from ..survey.provenance import Provenance, read_provenance
from ..survey.recall import Recall, read_recall, recall_cautions
from ..survey.sampling import Sample
from ..survey.surveys import tallies_of
from ..views.cautions import Caution

# Most large surveys have some of each, so one caution speaks for them all.
_DOUBTED = {
    "intercepted_subnets": "open resolvers lie where one device seems to answer for a whole subnet",
    "unconfirmed_resolvers": "targets resolved the name, but are not counted, since their reply was cut or empty",
    "lost_answers": "probes reached the server but brought no answer back, so the count may be too low",
    "missing_chains": "open resolvers have no whole chain, and are not in the shares",
}


@dataclass(frozen=True)
class Standing:
    """How far a survey's figures can be trusted."""

    name: str
    places: frozenset[str | None]  # its vantage points; None is one without a name
    provenance: Provenance
    recall: Recall | None
    doubted: dict[str, int]  # by the kinds of _DOUBTED
    cautions: list[Caution]  # the others

    def with_profile(self, profile: Profile | None) -> "Standing":
        return replace(self, cautions=[*self.cautions, *profile_cautions(profile)]) if profile else self


def joint_cautions(standings: Sequence[Standing]) -> Iterator[Caution]:
    for own in standings:
        yield from (Caution(caution.kind, f"{own.name}: {caution.text}") for caution in own.cautions)
    for kind, text in _DOUBTED.items():
        counts = {own.name: own.doubted[kind] for own in standings}
        if any(counts.values()):
            worst = max(counts, key=counts.__getitem__)
            most, others = counts.pop(worst), sorted(set(counts.values()))
            span = " to ".join(f"{count:,}" for count in others[:1] + others[1:][-1:])
            yield Caution(kind, f"{worst}: {most:,} {text}." + f" In any other survey it is {span}." * bool(others))


def are_from_different_places(standings: Iterable[Standing]) -> bool:
    """One place may have been given its name only later."""
    places = {own.places for own in standings}
    return len({own - {None} for own in places} - {frozenset()}) > 1 or len(set(map(len, places))) > 1


def pools_used(population: Population, rows: pl.DataFrame) -> pl.DataFrame:
    """For each `group` of these open resolvers, how many `pools` their chains show."""
    further = population.further_chains.join(rows.select("address", "group"), on="address")
    chains = pl.concat([rows.select("group", "chain_id"), further.select("group", "chain_id")])
    chains = chains.filter(pl.Series(population.size > 1).gather(chains["chain_id"]))
    firsts = pl.Series(population.egress[:, 0]).gather(chains["chain_id"])
    return chains.select("group", first=firsts).unique().group_by("group").len("pools")


class Look:
    def __init__(self, connection: Connection, tables: DerivedTables, survey: Survey) -> None:
        self.survey, self.probed = survey, Probed(connection, survey.scans)
        self._connection, self._tables = connection, tables
        self._tallies: dict[int, Tallies] = {}

    @cached_property
    def sample(self) -> Sample:
        first_tries = self.survey.first_tries
        return Sample(self.probed if first_tries == self.survey.scans else Probed(self._connection, first_tries))

    def derived(self) -> Derived:
        """Read anew each time, so that many surveys need no more memory than one."""
        return joined(map(self._of_scan, self.survey.scans))

    def _of_scan(self, scan: Row[Any]) -> Derived:
        derived = self._tables.of(scan)
        self._tallies[scan.id] = derived.tallies
        return derived

    def replied(self) -> Addresses:
        """In order."""
        own = [self._tables.responders_of(scan) for scan in self.survey.scans]
        return own[0].to_numpy() if len(own) == 1 else pl.concat(own).unique().sort().to_numpy()

    def had_a_look_at(self, addresses: Addresses) -> NDArray[np.bool_]:
        """A reply shows that its address was probed, even if it came from beyond a checkpoint."""
        found = self.probed.surely_holds(addresses)
        if not found.all():
            found[~found] = among(addresses[~found], self.replied())
        return found

    def standing(self, derived: Derived) -> Standing:
        survey, resolvers = self.survey, derived.resolvers
        provenance = read_provenance(self._connection, self._tables, survey.scans)
        recall, intercepted = read_recall(self._connection, survey.scans), interception(resolvers, self.probed)
        tallies = tallies_of(survey, self._tallies)
        lost = tallies["targets"]["unanswered"] - tallies["unconfirmed"].total()
        doubted = {
            "intercepted_subnets": intercepted.in_suspect_subnets,
            "unconfirmed_resolvers": tallies["unconfirmed"].total(),
            "lost_answers": lost if lost > NOTABLE_LOSS * len(resolvers) else 0,
            "missing_chains": resolvers["chain_id"].null_count(),
        }
        uneven = Caution("uneven_sample", "Parts of its range were sampled at different rates, which sways the shares.")
        cautions = [
            *intercepted_scans(intercepted, provenance),
            *[reuse_caution(survey.name)] * is_reused(self._connection, survey),
            *recall_cautions(recall),
            *collection_cautions(provenance, len(resolvers)),
            *range_cautions(provenance.scans),
            *[uneven] * (not self.sample.is_even),
        ]
        places = frozenset(scan.vantage for scan in survey.first_tries)
        return Standing(survey.name, places, provenance, recall, doubted, cautions)
