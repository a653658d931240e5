"""Probe servers and erasures. It only adds tables and nullable columns."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("runs", sa.Column("is_thinned", sa.Boolean()))
    op.add_column("erasures", sa.Column("subject", sa.LargeBinary()))
    op.add_column("erasures", sa.Column("scan_numbers", sa.JSON()))
    op.add_column("erasures", sa.Column("is_local", sa.Boolean()))
    op.execute("UPDATE erasures SET is_local = scans != '[]'")
    op.create_table(
        "onlookers",
        sa.Column("scan_id", sa.Integer(), sa.ForeignKey("scans.id"), primary_key=True),
        sa.Column("address", sa.Text(), primary_key=True),
        sa.Column("targets", sa.Integer(), nullable=False),
        sqlite_with_rowid=False,
    )
