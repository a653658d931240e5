"""Adds tables and nullable columns only. So it takes no longer on a large file, and an older writer is unharmed."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def _scan_key() -> sa.Column[int]:
    return sa.Column("scan_id", sa.Integer(), sa.ForeignKey("scans.id"), primary_key=True)


def upgrade() -> None:
    _add_scan_journal()
    _add_surveys_and_erasures()
    _add_server_traits()
    _add_derived_tables()
    _add_capture_times()
    _add_questions()


def _add_questions() -> None:
    op.create_table(
        "questions",
        sa.Column("id", sa.Integer(), primary_key=True),
        sa.Column("run_id", sa.Integer(), sa.ForeignKey("runs.id"), nullable=False),
        sa.Column("time", sa.Float(), nullable=False),
        *(sa.Column(name, sa.Integer(), nullable=False) for name in ("target", "number", "question")),
        *(sa.Column(name, sa.Integer()) for name in ("outcome", "rcode", "delay_ms")),
    )


def _add_capture_times() -> None:
    for name in ("first_time", "last_time"):
        op.add_column("captures", sa.Column(name, sa.Float()))


def _add_server_traits() -> None:
    op.add_column("domains", sa.Column("answers_ns", sa.Boolean()))
    op.add_column("servers", sa.Column("alias", sa.Text()))
    for name in ("authoritative", "edns", "answers_dnskey"):
        op.add_column("servers", sa.Column(name, sa.Boolean()))


def _add_surveys_and_erasures() -> None:
    op.add_column("scans", sa.Column("survey", sa.Text()))
    op.add_column("scans", sa.Column("again", sa.Text()))
    op.add_column("scan_targets", sa.Column("holes", sa.LargeBinary()))
    op.create_table(
        "erasures",
        sa.Column("uuid", sa.Text(), primary_key=True),
        sa.Column("time", sa.Float(), nullable=False),
        *(sa.Column(name, sa.JSON(), nullable=False) for name in ("rows", "runs", "scans")),
    )


def _add_scan_journal() -> None:
    tables = {
        "stretches": {"started": sa.Float, "ended": sa.Float, "start": sa.Integer, "stop": sa.Integer},
        "pauses": {
            "started": sa.Float,
            "ended": sa.Float,
            "cause": sa.Text,
            "position": sa.Integer,
            "back_to": sa.Integer,
        },
        "exclusions": {"time": sa.Float, "position": sa.Integer, "reason": sa.Integer, "addresses": sa.LargeBinary},
    }
    for table, columns in tables.items():
        op.create_table(
            table,
            sa.Column("run_id", sa.Integer(), sa.ForeignKey("runs.id"), primary_key=True),
            sa.Column("number", sa.Integer(), primary_key=True),
            *(sa.Column(name, kind(), nullable=(table, name) == ("pauses", "ended")) for name, kind in columns.items()),
        )


def _add_derived_tables() -> None:
    op.create_table(
        "log_state",
        sa.Column("id", sa.Integer(), primary_key=True),
        sa.Column("edits", sa.Integer(), nullable=False),
        sa.Column("contents", sa.JSON()),
    )
    op.execute("INSERT INTO log_state (id, edits) VALUES (1, 0)")
    for log in ("arrivals", "replies"):
        for edit in ("DELETE", "UPDATE"):
            op.execute(
                f"CREATE TRIGGER {log}_{edit.lower()} AFTER {edit} ON {log} "
                "BEGIN UPDATE log_state SET edits = edits + 1; END"
            )
    op.create_table(
        "derivations",
        _scan_key(),
        sa.Column("writer", sa.Text(), nullable=False),
        sa.Column("basis", sa.Text(), nullable=False),
        sa.Column("accounts", sa.JSON()),
    )
    op.create_table(
        "chains",
        _scan_key(),
        sa.Column("id", sa.Integer(), primary_key=True),
        sa.Column("egress", sa.Text(), nullable=False),
        sa.Column("exhausted", sa.Boolean(), nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "resolvers",
        _scan_key(),
        sa.Column("address", sa.Integer(), primary_key=True),
        sa.Column("kind", sa.Integer()),
        sa.Column("chain_id", sa.Integer()),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "further_chains",
        _scan_key(),
        sa.Column("address", sa.Integer(), primary_key=True),
        sa.Column("chain_id", sa.Integer(), primary_key=True),
        sqlite_with_rowid=False,
    )
    features = ("edns", "cookie", "mixed_case", "client_subnet", "dnssec_ok")
    op.create_table(
        "requesters",
        _scan_key(),
        sa.Column("address", sa.Text(), primary_key=True),
        *(sa.Column(name, sa.Integer(), nullable=False) for name in features),
        sqlite_with_rowid=False,
    )
