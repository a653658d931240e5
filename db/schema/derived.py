"""What is derived from `replies` and `arrivals`. It can be made again, so merge leaves it."""

from sqlalchemy import DDL, JSON, Boolean, Column, ForeignKey, Integer, LargeBinary, Table, Text, event

from .runs import metadata

# One row. Logs only grow, so what is known of their older rows holds until someone edits them.
log_state = Table(
    "log_state",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("edits", Integer, nullable=False),
    Column("contents", JSON),
)

event.listen(metadata, "after_create", DDL("INSERT INTO log_state (id, edits) VALUES (1, 0)"))
for _log in ("arrivals", "replies"):
    for _edit in ("DELETE", "UPDATE"):
        _trigger = f"{_log}_{_edit.lower()} AFTER {_edit} ON {_log} BEGIN UPDATE log_state SET edits = edits + 1; END"
        event.listen(metadata, "after_create", DDL(f"CREATE TRIGGER {_trigger}"))

# A scan's derived rows are whole once `accounts` is set, and current while `basis` matches the logs and the rules.
derivations = Table(
    "derivations",
    metadata,
    Column("scan_id", ForeignKey("scans.id"), primary_key=True),
    Column("writer", Text, nullable=False),
    Column("basis", Text, nullable=False),
    Column("accounts", JSON(none_as_null=True)),
)

# Each distinct list of requesters once, since millions of open resolvers share a few.
chains = Table(
    "chains",
    metadata,
    Column("scan_id", ForeignKey("scans.id"), primary_key=True),
    Column("id", Integer, primary_key=True),
    Column("egress", Text, nullable=False),  # addresses in order, with spaces between
    Column("exhausted", Boolean, nullable=False),
    sqlite_with_rowid=False,
)

resolvers = Table(
    "resolvers",
    metadata,
    Column("scan_id", ForeignKey("scans.id"), primary_key=True),
    Column("address", Integer, primary_key=True),
    Column("kind", Integer),
    Column("chain_id", Integer),  # the one that Table 1 uses
    sqlite_with_rowid=False,
)

further_chains = Table(
    "further_chains",
    metadata,
    Column("scan_id", ForeignKey("scans.id"), primary_key=True),
    Column("address", Integer, primary_key=True),
    Column("chain_id", Integer, primary_key=True),
    sqlite_with_rowid=False,
)

# Of the queries that an RDNS address made of its own accord, how many had each feature.
requesters = Table(
    "requesters",
    metadata,
    Column("scan_id", ForeignKey("scans.id"), primary_key=True),
    Column("address", Text, primary_key=True),
    Column("edns", Integer, nullable=False),
    Column("cookie", Integer, nullable=False),
    Column("mixed_case", Integer, nullable=False),
    Column("client_subnet", Integer, nullable=False),
    Column("dnssec_ok", Integer, nullable=False),
    sqlite_with_rowid=False,
)

# The addresses that looked up probe names on their own account, with how many targets' names.
onlookers = Table(
    "onlookers",
    metadata,
    Column("scan_id", ForeignKey("scans.id"), primary_key=True),
    Column("address", Text, primary_key=True),
    Column("targets", Integer, nullable=False),
    sqlite_with_rowid=False,
)

# All that is derived, in slices in Arrow's file format. Analyses read these; the tables above are for SQL.
frames = Table(
    "frames",
    metadata,
    Column("scan_id", ForeignKey("scans.id"), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("rows", LargeBinary, nullable=False),
)

FOR_SQL = (resolvers, chains, further_chains, requesters, onlookers)
DERIVED = (derivations, frames, *FOR_SQL)
