"""The third format. It only adds tables and nullable columns."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_COLUMNS = {
    "scans": {"kind": sa.Text, "source": sa.Text, "vantage": sa.Text, "sample": sa.Float, "turn": sa.Integer},
    "replies": dict.fromkeys(("attempt", "challenge", "upstream", "ttl"), sa.Integer),
    "questions": {"size": sa.Integer, "text": sa.Text},
    "runs": {"is_thinned": sa.Boolean},
    "erasures": {"subject": sa.LargeBinary, "scan_numbers": sa.JSON, "is_local": sa.Boolean},
    "rounds": {"name": sa.Text, **dict.fromkeys(("shard", "shards", "list_size"), sa.Integer)},
    "servers": {"udq_varies": sa.Boolean},
    "captures": {"site": sa.Text, "new_clients": sa.JSON},
    "clients": dict.fromkeys(("first_minute", "last_minute"), sa.Integer),
}
_SPAN = {"start": sa.Integer, "stop": sa.Integer}
_JOURNAL = {
    "checks": {"time": sa.Float, **dict.fromkeys(("target", "purpose", "position", "outcome", "upstream"), sa.Integer)},
    "repairs": {"started": sa.Float, "ended": sa.Float, **_SPAN, "groups": sa.JSON},
    "blocks": {
        "time": sa.Float,
        **_SPAN,
        "found": sa.Integer,
        "tallies": sa.JSON,
        "upstreams": sa.JSON,
        "calm_rate": sa.Float,
        "is_shunned": sa.Boolean,
    },
    "repeats": dict.fromkeys(("target", "packets", "bytes"), sa.Integer),
    "faults": {"started": sa.Float, "ended": sa.Float, "counters": sa.JSON},
}


def upgrade() -> None:
    for table, columns in _COLUMNS.items():
        for name, kind in columns.items():
            op.add_column(table, sa.Column(name, kind()))
    op.execute("UPDATE scans SET kind = CASE again WHEN 'profile' THEN 'profile' ELSE 'scan' END")
    op.execute("UPDATE scans SET source = survey WHERE kind = 'profile'")
    op.execute("UPDATE erasures SET is_local = scans != '[]'")
    for table, columns in _JOURNAL.items():
        op.create_table(
            table,
            sa.Column("run_id", sa.Integer(), sa.ForeignKey("runs.id"), primary_key=True),
            sa.Column("number", sa.Integer(), primary_key=True),
            *(sa.Column(n, kind(), nullable=n in ("outcome", "upstream", "calm_rate")) for n, kind in columns.items()),
        )
    op.create_table(
        "opt_outs",
        sa.Column("uuid", sa.Text(), primary_key=True),
        sa.Column("prefix", sa.Text(), nullable=False),
        sa.Column("added", sa.Float(), nullable=False),
        sa.Column("note", sa.Text()),
        sa.Column("lifted", sa.Float()),
    )
    op.create_table(
        "onlookers",
        sa.Column("scan_id", sa.Integer(), sa.ForeignKey("scans.id"), primary_key=True),
        sa.Column("address", sa.Text(), primary_key=True),
        sa.Column("targets", sa.Integer(), nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "frames",
        sa.Column("scan_id", sa.Integer(), sa.ForeignKey("scans.id"), primary_key=True),
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("number", sa.Integer(), primary_key=True),
        sa.Column("rows", sa.LargeBinary(), nullable=False),
    )
