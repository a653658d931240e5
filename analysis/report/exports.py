"""The tables that `export` and the Python API give, each as a stream of data frames."""

import logging
from collections.abc import Generator, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import polars as pl
from sqlalchemy import Connection

from ...base.errors import DnsurveyError, quoted
from ...db.frames import Frames
from ...db.rounds import RoundChoice
from ...db.store import Database
from ...db.surveys import all_profiles, all_surveys
from ..channels.exports import export_domains, export_servers, server_addresses
from ..dpar.exports import export_clients
from ..profile.profiled import read_profiled
from ..study.history import history
from ..study.looks import Look, joint_cautions
from ..survey.derived import Derived, joined
from ..survey.derived_tables import DerivedTables
from ..survey.population import population_of
from ..survey.scope import EVERYTHING, Scope
from .networks import OWNER, operators_of, owners_of
from .survey_tables import Findings, export_arrivals, export_replies

log = logging.getLogger(__name__)


class Placed(NamedTuple):
    """The columns that --asn and --operators go by, where a table has no rule of its own."""

    owner: str | None
    operator: str | None


_OF_SURVEYS = {
    "arrivals": Placed("source", "source"),
    "replies": Placed("target", "source"),
    "resolvers": Placed(None, None),
    "responders": Placed(None, None),
    "history": Placed("address", None),
    "chains": Placed("address", "egress"),
    "rdns": Placed("address", "address"),
    "pools": Placed("first", "members"),
}
_IN_ROUNDS = {"domains": Placed(None, None), "servers": Placed("address", "address")}
TABLES = _OF_SURVEYS | _IN_ROUNDS | {"clients": Placed("address", "address")}


def table_frames(
    database: Database, name: str, round_id: RoundChoice = None, scope: Scope = EVERYTHING, key: bytes | None = None
) -> Generator[pl.DataFrame, None, None]:
    """At least one frame, so that an empty table keeps its columns. With a `key`, addresses become pseudonyms."""
    if name not in TABLES:
        raise DnsurveyError(f"there is no table {quoted(name)}; choose from {', '.join(TABLES)}")
    if round_id is not None and name not in _IN_ROUNDS:
        raise DnsurveyError("only domains and servers come in rounds")
    if (scope.is_narrowed or scope.own_tables) and name not in _OF_SURVEYS:
        raise DnsurveyError(f"{name} do not come from a survey, so --survey, --scan and SURVEY=TABLE do not apply")
    with database.read() as connection:
        if name in _OF_SURVEYS:
            frames = _of_surveys(database, connection, name, scope, is_shared=key is not None)
        elif name == "domains":
            frames = _domains(connection, round_id, scope)
        else:
            frames = (
                export_servers(connection, round_id, scope.table) if name == "servers" else export_clients(connection)
            )
        frames = (_placed(connection, frame, TABLES[name], scope) for frame in frames)
        if key is not None:
            from .pseudonyms import pseudonymised

            frames = pseudonymised(name, frames, key)
        yield from frames


def _placed(connection: Connection, frame: pl.DataFrame, by: Placed, scope: Scope) -> pl.DataFrame:
    if by.owner and scope.has_tables:
        owners = owners_of(connection, scope, frame[by.owner], frame.get_column("survey", default=None))
        frame = frame.with_columns(owners[name] for name in OWNER)
    if by.operator and scope.operators:
        frame = frame.with_columns(operators_of(scope.operators, frame[by.operator]))
    return frame


def _domains(connection: Connection, round_id: RoundChoice, scope: Scope) -> Frames:
    for frame in export_domains(connection, round_id, scope.table):
        if scope.operators:
            servers = frame.select("domain").join(
                server_addresses(connection, round_id), "domain", "left", maintain_order="left"
            )
            frame = frame.with_columns(operators_of(scope.operators, servers["address"]))
        yield frame


def _of_surveys(database: Database, connection: Connection, name: str, scope: Scope, is_shared: bool) -> Frames:
    surveys = scope.surveys(connection)
    if name in ("arrivals", "replies"):
        scans = [scan for survey in surveys for scan in survey.scans]
        scans += [] if scope.scans else all_profiles(connection, surveys)
        return (export_arrivals if name == "arrivals" else export_replies)(
            connection, scans if scope.is_narrowed else None
        )
    tables = DerivedTables(database, connection)
    looks = [Look(connection, tables, survey) for survey in surveys]
    if name == "history":
        others = (Look(connection, tables, own).derived() for own in all_surveys(connection) if own not in surveys)
        return history(looks, chain(_with_cautions(looks), others), scope.operators)
    if len(surveys) > 1:
        log.info("this is a union over time of %d surveys; choose one with --survey", len(surveys))
    population = population_of(joined(_with_cautions(looks)))
    findings = Findings(connection, population, read_profiled(connection, tables.index, surveys, population), scope)
    return findings.resolvers(is_shared) if name == "resolvers" else getattr(findings, name)()


def _with_cautions(looks: Sequence[Look]) -> Iterator[Derived]:
    """A table has no place for the reasons to doubt it, so they are logged."""
    standings = []
    for look in looks:
        standings.append(look.standing(derived := look.derived()))
        yield derived
    for caution in joint_cautions(standings):
        log.warning("%s", caution.public_text)
