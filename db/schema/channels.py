"""What `channels measure` stores."""

from sqlalchemy import Boolean, Column, Float, ForeignKey, Integer, Table, Text

from .runs import metadata

# One pass of `channels measure` over one list, or over one shard of it. db/rounds.py joins shards into a round.
rounds = Table(
    "rounds",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("uuid", Text, nullable=False, unique=True),
    Column("started", Float, nullable=False),
    Column("vantage", Text, nullable=False),
    Column("list_name", Text, nullable=False),
    Column("list_digest", Text, nullable=False),
    Column("size", Integer, nullable=False),
    Column("done", Integer, nullable=False),
    Column("name", Text),
    Column("shard", Integer),  # from 1; this and the next two are NULL where the whole list was measured
    Column("shards", Integer),
    Column("list_size", Integer),
)

domains = Table(
    "domains",
    metadata,
    Column("round_id", ForeignKey("rounds.id"), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("rank", Integer, nullable=False),
    Column("time", Float, nullable=False),
    Column("zone", Text),
    Column("reason", Text),  # why it is unmeasured
    Column("ns_differ", Boolean),
    Column("unresolved", Integer),
    Column("chain", Text),
    Column("chain_reason", Text),
    Column("answers_ns", Boolean),
    sqlite_with_rowid=False,
)

# A verdict is true, false with a reason, or NULL with a reason.
servers = Table(
    "servers",
    metadata,
    Column("round_id", ForeignKey("rounds.id"), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("address", Text, primary_key=True),
    Column("server", Text, nullable=False),
    Column("status", Text, nullable=False),
    Column("tcp", Boolean),
    Column("tcp_reason", Text),
    Column("dnssec", Boolean),
    Column("dnssec_reason", Text),
    Column("udq", Boolean),
    Column("udq_reason", Text),
    Column("cookies", Boolean),
    Column("keeps_case", Boolean),
    Column("tls", Boolean),
    Column("answer", Text),
    Column("udp_ms", Float),
    Column("tcp_ms", Float),
    Column("alias", Text),  # empty if the name is none; NULL in rounds of the first release, which did not look
    Column("authoritative", Boolean),
    Column("edns", Boolean),
    Column("answers_dnskey", Boolean),
    Column("udq_varies", Boolean),  # where `udq` is false: whether further answers agreed twice in a row
    sqlite_with_rowid=False,
)
