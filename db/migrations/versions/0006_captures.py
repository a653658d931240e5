"""A capture's site, and the minutes in which clients were seen. It only adds nullable columns."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("captures", sa.Column("site", sa.Text()))
    op.add_column("captures", sa.Column("new_clients", sa.JSON()))
    for name in ("first_minute", "last_minute"):
        op.add_column("clients", sa.Column(name, sa.Integer()))
