"""What `pools` shows: the chosen surveys' result, with their profile."""

from dataclasses import asdict, dataclass
from typing import Any

from ...db.store import Database
from ..profile.profiled import read_profiled
from ..profile.shares import Profile, profile
from ..profile.view import profile_section
from ..survey.derived_tables import DerivedTables
from ..survey.result import SurveyResult, survey_json, survey_result
from ..survey.scope import EVERYTHING, Scope
from ..survey.surveys import Surveys
from ..survey.view import survey_section
from ..views.sections import Section


@dataclass(frozen=True)
class Summary:
    survey: SurveyResult
    profile: Profile | None


def summarise(database: Database, scope: Scope = EVERYTHING, seed: int = 0) -> Summary:
    with database.read() as connection:
        chosen, tables = scope.surveys(connection), DerivedTables(database, connection)
        surveys = Surveys(connection, tables, chosen)
        profiled = read_profiled(connection, tables.index, chosen, surveys.population)
        result = survey_result(connection, surveys, scope, seed)
    return Summary(result, profile(profiled, surveys.population, scope.operators))


def summary_sections(summary: Summary) -> list[Section]:
    return [survey_section(summary.survey), *([profile_section(summary.profile)] if summary.profile else [])]


def summary_json(summary: Summary) -> dict[str, Any]:
    return survey_json(summary.survey) | {
        "profile": summary.profile and asdict(summary.profile),
        "cautions": [asdict(caution) for section in summary_sections(summary) for caution in section.cautions],
    }
