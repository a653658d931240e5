"""Named and sharded rounds, and noise in double queries. It only adds nullable columns."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("rounds", sa.Column("name", sa.Text()))
    for name in ("shard", "shards", "list_size"):
        op.add_column("rounds", sa.Column(name, sa.Integer()))
    op.add_column("servers", sa.Column("udq_varies", sa.Boolean()))
