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
