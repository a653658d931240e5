"""The tables. Times are Unix seconds; IPv4 addresses in integer columns are plain 32-bit numbers."""

from typing import Any

from sqlalchemy import (
    DDL,
    JSON,
    Boolean,
    Column,
    Float,
    ForeignKey,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    event,
)

REVISION = "0002"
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
    Column("survey", Text),  # NULL if it was given no name
    Column("again", Text),  # "found", "silent" or "profile", if its targets came from an earlier survey
)

# Apart from `scans`, whose row is rewritten at every checkpoint.
scan_targets = Table(
    "scan_targets",
    metadata,
    Column("scan_id", ForeignKey("scans.id"), primary_key=True),
    Column("allowed", LargeBinary, nullable=False),
    Column("holes", LargeBinary),  # the places in `allowed` of addresses that were erased from it
)

# One use of `forget`. It names no address.
erasures = Table(
    "erasures",
    metadata,
    Column("uuid", Text, primary_key=True),
    Column("time", Float, nullable=False),
    Column("rows", JSON, nullable=False),  # how many were removed or blanked, by table
    Column("runs", JSON, nullable=False),  # the UUIDs of the runs that lost rows
    Column("scans", JSON, nullable=False),  # and of the scans that were erased whole
)

# One pass of `channels measure` over one list.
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
    sqlite_with_rowid=False,
)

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
    UniqueConstraint("digest", "port"),
)

tallies = Table(
    "tallies",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("run_id", ForeignKey("runs.id"), nullable=False),
    Column("source", Text, nullable=False),
    Column("day", Integer, nullable=False),  # since 1970, in UTC
    UniqueConstraint("run_id", "source", "day"),
)

TRANSPORTS = ("udp", "cookie", "tcp")  # the counts that `clients` keeps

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
    sqlite_with_rowid=False,
)

# The tables from here on are derived from `replies` and `arrivals`. They can be made again, so merge leaves them.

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

JOURNAL = (stretches, pauses, exclusions)
OF_A_SCANS_RUNS = (replies, questions, *JOURNAL)
DERIVED = (derivations, resolvers, chains, further_chains, requesters)
