"""What every use shares: the runs of commands, keys, opt-outs and erasures."""

from sqlalchemy import JSON, Boolean, Column, Float, ForeignKey, Integer, LargeBinary, MetaData, Table, Text

metadata = MetaData()

# Keys that stay with this file: merge never copies them.
secrets = Table(
    "secrets",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", LargeBinary, nullable=False),
)

# One start of a command. Its rows are only ever added, in the same transaction as `stored`.
runs = Table(
    "runs",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("uuid", Text, nullable=False, unique=True),
    Column("command", Text, nullable=False),
    Column("scan_id", ForeignKey("scans.id")),
    Column("round_id", ForeignKey("rounds.id")),
    Column("version", Text, nullable=False),
    Column("started", Float, nullable=False),
    Column("updated", Float, nullable=False),
    Column("commits", Integer, nullable=False),
    Column("closed", Boolean, nullable=False),
    Column("stored", Integer, nullable=False),
    Column("parameters", JSON, nullable=False),
    Column("counters", JSON, nullable=False),
    # Whether this copy of its log lacks rows that were removed only to free space.
    Column("is_thinned", Boolean),
)

# By how much a probe server's counters grew between these times. `ended` is the earlier if its clock was set back.
faults = Table(
    "faults",
    metadata,
    Column("run_id", ForeignKey("runs.id"), primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("started", Float, nullable=False),
    Column("ended", Float, nullable=False),
    Column("counters", JSON, nullable=False),
)

# The standing list. See db/opt_outs.py.
opt_outs = Table(
    "opt_outs",
    metadata,
    Column("uuid", Text, primary_key=True),
    Column("prefix", Text, nullable=False),
    Column("added", Float, nullable=False),
    Column("note", Text),
    Column("lifted", Float),
)

# One use of `forget`. See db/erasures.py.
erasures = Table(
    "erasures",
    metadata,
    Column("uuid", Text, primary_key=True),
    Column("time", Float, nullable=False),
    Column("rows", JSON, nullable=False),  # how many were removed or blanked, by table
    Column("runs", JSON, nullable=False),  # the UUIDs of the runs that lost rows
    Column("scans", JSON, nullable=False),  # and of the scans that were erased whole
    Column("subject", LargeBinary),  # the prefixes, or those scans' keys, scrambled
    Column("scan_numbers", JSON),
    Column("is_local", Boolean, info={"formerly": "scans != '[]'"}),
)
