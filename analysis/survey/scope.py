"""What an analysis of surveys is asked to look at, and to name networks by."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import Connection

from ...base.errors import DnsurveyError, quoted
from ...db.surveys import Survey, chosen_surveys, named_survey
from ...inputs.as_tables.reader import read_as_table
from ...inputs.as_tables.table import AsTable
from ...inputs.operators import Operators


@dataclass(frozen=True)
class Scope:
    survey: str | None = None
    scans: Sequence[int] = ()
    table: AsTable | None = None  # for whatever has none of its own
    operators: Operators = field(default_factory=dict)
    own_tables: Mapping[str, Sequence[Path]] = field(default_factory=dict)  # by survey, read when they are needed

    @property
    def is_narrowed(self) -> bool:
        return self.survey is not None or bool(self.scans)

    @property
    def has_tables(self) -> bool:
        return bool(self.table or self.own_tables)

    def surveys(self, connection: Connection) -> list[Survey]:
        return chosen_surveys(connection, self.survey, self.scans)

    def table_of(self, connection: Connection, survey: str | None) -> AsTable | None:
        own: dict[str, list[Path]] = {}
        for name, paths in self.own_tables.items():  # two names may be one survey's
            own.setdefault(named_survey(connection, name).whole_name, []).extend(paths)
        if survey in own:
            return _read(*own[survey])
        if own and survey and not self.table:
            raise DnsurveyError(f"survey {quoted(survey)} has no AS table; give it one, or give one with no name")
        return self.table


@functools.lru_cache(2)  # a year's tables would not fit in memory
def _read(*paths: Path) -> AsTable:
    return read_as_table(*paths)


def scope_of(survey: str | None, scans: Sequence[int], tables: Sequence[Path], operators: Operators) -> Scope:
    """A table may be given as SURVEY=FILE."""
    _read.cache_clear()
    shared, own = [], dict[str, list[Path]]()
    for path in tables:
        name, _, file = str(path).partition("=")
        if file and not path.exists():
            own.setdefault(name, []).append(Path(file))
        else:
            shared.append(path)
    return Scope(survey, scans, read_as_table(*shared) if shared else None, operators, own)


EVERYTHING = Scope()
