"""The tables that `export` and the Python API give, each as a stream of data frames."""

from collections.abc import Callable

from sqlalchemy import Connection

from ...base.errors import DnsurveyError, quoted
from ...db.frames import Frames
from ..channels.exports import export_domains, export_servers
from ..dpar.exports import export_clients
from ..survey.exports import export_arrivals, export_pools, export_replies, export_resolvers

TABLES: dict[str, Callable[..., Frames]] = {
    "arrivals": export_arrivals,
    "replies": export_replies,
    "resolvers": export_resolvers,
    "pools": export_pools,
    "domains": export_domains,
    "servers": export_servers,
    "clients": export_clients,
}


def table_frames(connection: Connection, name: str, round_id: int | None = None) -> Frames:
    """At least one frame, so that an empty table keeps its columns."""
    if name not in TABLES:
        raise DnsurveyError(f"there is no table {quoted(name)}; choose from {', '.join(TABLES)}")
    if round_id is None:
        return TABLES[name](connection)
    if name not in ("domains", "servers"):
        raise DnsurveyError("only domains and servers come in rounds")
    return TABLES[name](connection, round_id)
