"""One survey as compare, trend and history see it: what it found, and which addresses it had a look at."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray
from sqlalchemy import Connection

from ...db.probed import Addresses, Probed
from ...db.reuse import is_reused
from ...db.surveys import Survey
from ...protocol.address_set import among
from ..survey.cautions import collection_cautions, intercepted_scans, range_cautions, reuse_caution
from ..survey.derived import Derived, joined
from ..survey.derived_tables import DerivedTables
from ..survey.interception import interception
from ..survey.provenance import Provenance, read_provenance
from ..survey.recall import Recall, read_recall, recall_cautions
from ..views.cautions import Caution


@dataclass(frozen=True)
class Standing:
    """How far a survey's figures can be trusted."""

    provenance: Provenance
    recall: Recall | None
    cautions: list[Caution]  # each begins with the survey's name


class Look:
    def __init__(self, connection: Connection, tables: DerivedTables, survey: Survey) -> None:
        self.survey, self.probed = survey, Probed(connection, survey.scans)
        self._connection, self._tables = connection, tables

    def derived(self) -> Derived:
        """Read anew each time, so that many surveys need no more memory than one."""
        return joined(map(self._tables.of, self.survey.scans))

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
        provenance = read_provenance(self._connection, self._tables, self.survey.scans)
        recall = read_recall(self._connection, self.survey.scans)
        cautions = [
            Caution(caution.kind, f"{self.survey.name}: {caution.text}")
            for caution in self._cautions(derived.resolvers, provenance, recall)
        ]
        return Standing(provenance, recall, cautions)

    def _cautions(self, resolvers: pl.DataFrame, provenance: Provenance, recall: Recall | None) -> Iterator[Caution]:
        yield from intercepted_scans(interception(resolvers, self.probed), provenance)
        yield from [reuse_caution(self.survey.name)] * is_reused(self._connection, self.survey)
        yield from recall_cautions(recall)
        yield from collection_cautions(provenance, len(resolvers))
        yield from range_cautions(provenance.scans)
        if without_chain := resolvers["chain_id"].null_count():
            text = f"{without_chain:,} open resolvers have no whole chain, and are not in the shares."
            yield Caution("missing_chains", text)
