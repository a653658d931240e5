"""The tables that `export` and the Python API give, each as a stream of data frames."""

from collections.abc import Generator

import polars as pl

from ...base.errors import DnsurveyError, quoted
from ...db.store import Database
from ..channels.exports import export_domains, export_servers
from ..dpar.exports import export_clients
from ..survey.derived_tables import DerivedTables
from ..survey.exports import export_arrivals, export_chains, export_pools, export_replies, export_resolvers
from ..survey.population import read_population
from ..survey.provenance import chosen_scans

_LOGS = {"arrivals": export_arrivals, "replies": export_replies}
_DERIVED = {"resolvers": export_resolvers, "chains": export_chains, "pools": export_pools}
_IN_ROUNDS = {"domains": export_domains, "servers": export_servers}
TABLES = (*_LOGS, *_DERIVED, *_IN_ROUNDS, "clients")


def table_frames(database: Database, name: str, round_id: int | None = None) -> Generator[pl.DataFrame, None, None]:
    """At least one frame, so that an empty table keeps its columns."""
    if name not in TABLES:
        raise DnsurveyError(f"there is no table {quoted(name)}; choose from {', '.join(TABLES)}")
    if round_id is not None and name not in _IN_ROUNDS:
        raise DnsurveyError("only domains and servers come in rounds")
    with database.read() as connection:
        if name in _LOGS:
            yield from _LOGS[name](connection)
        elif name in _DERIVED:
            yield from _DERIVED[name](read_population(DerivedTables(database, connection), chosen_scans(connection)))
        elif name in _IN_ROUNDS:
            yield from _IN_ROUNDS[name](connection, round_id)
        else:
            yield from export_clients(connection)
