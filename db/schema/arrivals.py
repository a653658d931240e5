"""What the probe server stores."""

from sqlalchemy import Boolean, Column, Float, ForeignKey, Integer, Table, Text

from .runs import metadata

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
