"""Scans. It only adds tables and nullable columns."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("scans", sa.Column("kind", sa.Text()))
    op.add_column("scans", sa.Column("source", sa.Text()))
    op.execute("UPDATE scans SET kind = CASE again WHEN 'profile' THEN 'profile' ELSE 'scan' END")
    op.execute("UPDATE scans SET source = survey WHERE kind = 'profile'")
    for name in ("attempt", "challenge", "upstream", "ttl"):
        op.add_column("replies", sa.Column(name, sa.Integer()))
    _add_rechecks()


def _add_rechecks() -> None:
    span = {"start": sa.Integer, "stop": sa.Integer}
    numbers = dict.fromkeys(("target", "purpose", "position", "outcome", "upstream"), sa.Integer)
    tables = {
        "checks": {"time": sa.Float, **numbers},
        "repairs": {"started": sa.Float, "ended": sa.Float, **span, "groups": sa.JSON},
        "blocks": {
            "time": sa.Float,
            **span,
            "found": sa.Integer,
            "tallies": sa.JSON,
            "upstreams": sa.JSON,
            "calm_rate": sa.Float,
            "is_shunned": sa.Boolean,
        },
    }
    for table, columns in tables.items():
        op.create_table(
            table,
            sa.Column("run_id", sa.Integer(), sa.ForeignKey("runs.id"), primary_key=True),
            sa.Column("number", sa.Integer(), primary_key=True),
            *(sa.Column(n, kind(), nullable=n in ("outcome", "upstream", "calm_rate")) for n, kind in columns.items()),
        )
