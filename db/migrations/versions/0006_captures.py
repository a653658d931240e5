"""Captures. It only adds tables and nullable columns."""

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    pass
