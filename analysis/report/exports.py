"""The tables that `export` and the Python API give, each as a stream of data frames."""

import logging
from collections.abc import Generator

import polars as pl
from sqlalchemy import Connection

from ...base.errors import DnsurveyError, quoted
from ...db.frames import Frames
from ...db.store import Database
from ...db.surveys import all_profiles
from ..channels.exports import export_domains, export_servers
from ..dpar.exports import export_clients
from ..profile.profiled import read_profiled
from ..survey.derived_tables import DerivedTables
from ..survey.population import read_population
from ..survey.scope import EVERYTHING, Scope
from .survey_tables import export_arrivals, export_chains, export_pools, export_rdns, export_replies, export_resolvers

log = logging.getLogger(__name__)

_LOGS = {"arrivals": export_arrivals, "replies": export_replies}
_DERIVED = {"chains": export_chains, "rdns": export_rdns, "pools": export_pools}
_OF_SURVEYS = (*_LOGS, "resolvers", *_DERIVED)
_IN_ROUNDS = {"domains": export_domains, "servers": export_servers}
TABLES = (*_OF_SURVEYS, *_IN_ROUNDS, "clients")


def table_frames(
    database: Database,
    name: str,
    round_id: int | str | None = None,
    scope: Scope = EVERYTHING,
    key: bytes | None = None,
) -> Generator[pl.DataFrame, None, None]:
    """At least one frame, so that an empty table keeps its columns. With a `key`, addresses become pseudonyms."""
    if name not in TABLES:
        raise DnsurveyError(f"there is no table {quoted(name)}; choose from {', '.join(TABLES)}")
    if round_id is not None and name not in _IN_ROUNDS:
        raise DnsurveyError("only domains and servers come in rounds")
    if scope.is_narrowed and name not in _OF_SURVEYS:
        raise DnsurveyError(f"{name} do not come from a survey, so --survey and --scan do not apply")
    with database.read() as connection:
        if name in _OF_SURVEYS:
            frames = _of_surveys(database, connection, name, scope, is_shared=key is not None)
        else:
            frames = (
                _IN_ROUNDS[name](connection, round_id, scope.table)
                if name in _IN_ROUNDS
                else export_clients(connection)
            )
        if key is not None:
            from .pseudonyms import pseudonymised

            frames = pseudonymised(name, frames, key)
        yield from frames


def _of_surveys(database: Database, connection: Connection, name: str, scope: Scope, is_shared: bool) -> Frames:
    surveys = scope.surveys(connection)
    if name in _LOGS:
        scans = [scan for survey in surveys for scan in survey.scans]
        scans += [] if scope.scans else all_profiles(connection, surveys)
        return _LOGS[name](connection, scans if scope.is_narrowed else None)
    if len(surveys) > 1:
        log.info("this is a union over time of %d surveys; choose one with --survey", len(surveys))
    tables = DerivedTables(database, connection)
    population = read_population(tables, surveys)
    profiled = read_profiled(connection, tables.index, surveys, population)
    if name == "resolvers":
        return export_resolvers(population, profiled, scope, is_shared)
    return _DERIVED[name](population, profiled)
