"""What the scanner stores."""

from typing import Any

from sqlalchemy import (
    JSON,
    Boolean,
    Column,
    Float,
    ForeignKey,
    Integer,
    LargeBinary,
    Table,
    Text,
)

from .runs import metadata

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
    Column("survey", Text),  # NULL if it was given no name
    Column("again", Text),  # "found", "silent" or "failed": which of the `source` survey's targets it probes
    Column("kind", Text, info={"formerly": "CASE again WHEN 'profile' THEN 'profile' ELSE 'scan' END"}),
    Column("source", Text, info={"formerly": "CASE again WHEN 'profile' THEN survey END"}),  # a survey's name
    Column("vantage", Text),
    Column("sample", Float),  # the share that --sample takes of the allowed addresses
    Column("turn", Integer),  # its place among the scans, as the last merge found it; NULL if it began since
)

# Apart from `scans`, whose row is rewritten at every checkpoint.
scan_targets = Table(
    "scan_targets",
    metadata,
    Column("scan_id", ForeignKey("scans.id"), primary_key=True),
    Column("allowed", LargeBinary, nullable=False),
    Column("holes", LargeBinary),  # the places in `allowed` of addresses that were erased from it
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
    Column("attempt", Integer),
    Column("challenge", Integer),  # the last in its chain, as `arrivals.issued` names it
    Column("upstream", Integer),  # the mark of the first requester in its chain
    Column("ttl", Integer),  # of the final answer
)

# A profile's log. Each question has a row without an outcome, stored before it is sent, and one for each reply.
questions = Table(
    "questions",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("run_id", ForeignKey("runs.id"), nullable=False),
    Column("time", Float, nullable=False),
    Column("target", Integer, nullable=False),
    Column("number", Integer, nullable=False),
    Column("question", Integer, nullable=False),
    Column("outcome", Integer),
    Column("rcode", Integer),
    Column("delay_ms", Integer),
    Column("size", Integer),
    Column("text", Text),  # of version.bind, with escapes for all but printable ASCII
)


def _of_a_run(name: str, *columns: Column[Any]) -> Table:
    keys = Column("run_id", ForeignKey("runs.id"), primary_key=True), Column("number", Integer, primary_key=True)
    return Table(name, metadata, *keys, *columns)


# The targets at positions from `start` up to `stop` were probed between these times. A repeat has rows of its own.
stretches = _of_a_run(
    "stretches",
    Column("started", Float, nullable=False),
    Column("ended", Float, nullable=False),
    Column("start", Integer, nullable=False),
    Column("stop", Integer, nullable=False),
)

# The scan had got to `position`, and goes on from `back_to`. `ended` stays NULL if the run ends first.
pauses = _of_a_run(
    "pauses",
    Column("started", Float, nullable=False),
    Column("ended", Float),
    Column("cause", Text, nullable=False),
    Column("position", Integer, nullable=False),
    Column("back_to", Integer, nullable=False),
)

# Of these addresses, those at `position` or later got no probe. An opt-out here holds for the scan ever after.
exclusions = _of_a_run(
    "exclusions",
    Column("time", Float, nullable=False),
    Column("position", Integer, nullable=False),
    Column("reason", Integer, nullable=False),
    Column("addresses", LargeBinary, nullable=False),
)

# A question to a target out of its turn. `outcome` is a group of protocol/recall.py, and NULL until it is known.
checks = _of_a_run(
    "checks",
    Column("time", Float, nullable=False),
    *(Column(name, Integer, nullable=False) for name in ("target", "purpose", "position")),
    *(Column(name, Integer) for name in ("outcome", "upstream")),
)

# The targets from `start` up to `stop` that had failed in one of these ways were probed again.
repairs = _of_a_run(
    "repairs",
    *(Column(name, Float, nullable=False) for name in ("started", "ended")),
    *(Column(name, Integer, nullable=False) for name in ("start", "stop")),
    Column("groups", JSON, nullable=False),
)

# What a block of the order found, and the evidence of what it still missed once it had been rechecked.
blocks = _of_a_run(
    "blocks",
    Column("time", Float, nullable=False),
    *(Column(name, Integer, nullable=False) for name in ("start", "stop", "found")),
    Column("tallies", JSON, nullable=False),
    Column("upstreams", JSON, nullable=False),  # the marks of those with more than their share, each with its misses
    Column("calm_rate", Float),  # of a repair that was needed and left undone
    Column("is_shunned", Boolean, nullable=False),
)

# The copies of a target's replies beyond those that `replies` keeps.
repeats = _of_a_run("repeats", *(Column(name, Integer, nullable=False) for name in ("target", "packets", "bytes")))

JOURNAL = (stretches, pauses, exclusions, checks, repairs, blocks, repeats)
OF_A_SCANS_RUNS = (replies, questions, *JOURNAL)
