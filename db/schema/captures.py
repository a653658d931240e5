"""What `dpar ingest` stores."""

from sqlalchemy import JSON, Boolean, Column, Float, ForeignKey, Integer, Table, Text, UniqueConstraint

from .runs import metadata

# A capture is counted once for each port. Digests are of its unpacked content.
captures = Table(
    "captures",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("run_id", ForeignKey("runs.id"), nullable=False),
    Column("digest", Text, nullable=False),
    Column("port", Integer, nullable=False),
    Column("head", Text, nullable=False),
    Column("length", Integer, nullable=False),
    Column("path", Text, nullable=False),
    Column("stamp", Text),
    Column("source", Text, nullable=False),
    Column("fates", JSON, nullable=False),
    Column("losses", JSON, nullable=False),
    Column("cut_short", Boolean, nullable=False),
    Column("masked", Boolean, nullable=False),
    Column("first_time", Float),  # of the earliest packet counted in this row
    Column("last_time", Float),
    Column("site", Text),  # the folder below a root letter's
    Column("new_clients", JSON),  # how many it first saw in each minute since 1970
    UniqueConstraint("digest", "port"),
)

tallies = Table(
    "tallies",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("run_id", ForeignKey("runs.id"), nullable=False),
    Column("source", Text, nullable=False),  # SOURCE/SITE for captures that have a `site`
    Column("day", Integer, nullable=False),  # since 1970, in UTC
    UniqueConstraint("run_id", "source", "day"),
)

TRANSPORTS = ("udp", "cookie", "tcp")  # the counts that `clients` keeps
MINUTES_A_DAY = 1440

# An IPv4 address is `high` alone; an IPv6 address is two signed halves.
clients = Table(
    "clients",
    metadata,
    Column("tally_id", ForeignKey("tallies.id"), primary_key=True),
    Column("family", Integer, primary_key=True),
    Column("high", Integer, primary_key=True),
    Column("low", Integer, primary_key=True),
    Column("udp", Integer, nullable=False),
    Column("cookie", Integer, nullable=False),
    Column("tcp", Integer, nullable=False),
    Column("first_minute", Integer),  # of the day
    Column("last_minute", Integer),
    sqlite_with_rowid=False,
)
