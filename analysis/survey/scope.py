"""What an analysis of surveys is asked to look at, and to name networks by."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection

from ...db.surveys import Survey, chosen_surveys
from ...inputs.as_tables.table import AsTable
from ...inputs.operators import Operators


@dataclass(frozen=True)
class Scope:
    survey: str | None = None
    scans: Sequence[int] = ()
    table: AsTable | None = None
    operators: Operators = field(default_factory=dict)

    @property
    def is_narrowed(self) -> bool:
        return self.survey is not None or bool(self.scans)

    def surveys(self, connection: Connection) -> list[Survey]:
        return chosen_surveys(connection, self.survey, self.scans)


EVERYTHING = Scope()
