"""The tables. Times are Unix seconds; IPv4 addresses in integer columns are plain 32-bit numbers."""

from sqlalchemy import JSON, Boolean, Column, Float, ForeignKey, Integer, LargeBinary, MetaData, Table, Text

REVISION = "0001"
APPLICATION_ID = int.from_bytes(b"DNSv")

metadata = MetaData()

# Keys that stay with this file: merge never copies them.
secrets = Table(
    "secrets",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", LargeBinary, nullable=False),
)

scans = Table(
    "scans",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("uuid", Text, nullable=False, unique=True),
    Column("started", Float, nullable=False),
    Column("zone", Text, nullable=False),
    Column("port", Integer, nullable=False),
    Column("seed", Integer, nullable=False),
    Column("shard", Integer, nullable=False),
    Column("shards", Integer, nullable=False),
    Column("key", LargeBinary, nullable=False),
    Column("targets_digest", Text, nullable=False),
    Column("allowed_digest", Text, nullable=False),
    Column("size", Integer, nullable=False),
    Column("position", Integer, nullable=False),
)

# Apart from `scans`, whose row is rewritten at every checkpoint.
scan_targets = Table(
    "scan_targets",
    metadata,
    Column("scan_id", ForeignKey("scans.id"), primary_key=True),
    Column("allowed", LargeBinary, nullable=False),
)

# One start of a command. Its rows are only ever added, in the same transaction as `stored`.
runs = Table(
    "runs",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("uuid", Text, nullable=False, unique=True),
    Column("command", Text, nullable=False),
    Column("scan_id", ForeignKey("scans.id")),
    Column("version", Text, nullable=False),
    Column("started", Float, nullable=False),
    Column("updated", Float, nullable=False),
    Column("commits", Integer, nullable=False),
    Column("closed", Boolean, nullable=False),
    Column("stored", Integer, nullable=False),
    Column("parameters", JSON, nullable=False),
    Column("counters", JSON, nullable=False),
)

replies = Table(
    "replies",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("run_id", ForeignKey("runs.id"), nullable=False),
    Column("time", Float, nullable=False),
    Column("source", Integer, nullable=False),
    Column("port", Integer, nullable=False),
    Column("size", Integer, nullable=False),
    Column("target", Integer),
    Column("outcome", Integer, nullable=False),
    Column("rcode", Integer),
    Column("payload", LargeBinary),
)

# No index: it would halve the rate of storing, and every analysis reads the table whole.
arrivals = Table(
    "arrivals",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("run_id", ForeignKey("runs.id"), nullable=False),
    Column("time", Float, nullable=False),
    Column("source", Text, nullable=False),
    Column("port", Integer, nullable=False),
    Column("tcp", Boolean, nullable=False),
    Column("qname", Text),
    Column("qtype", Integer),
    Column("size", Integer, nullable=False),
    Column("edns_size", Integer),
    Column("dnssec_ok", Boolean, nullable=False),
    Column("cookie", Boolean, nullable=False),
    Column("client_subnet", Text),
    Column("mixed_case", Boolean, nullable=False),
    Column("outcome", Integer, nullable=False),
    Column("target", Integer),
    Column("tag", Integer),
    Column("step", Integer),
    Column("asked", Integer),
    Column("issued", Integer),
)
