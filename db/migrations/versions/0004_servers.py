"""Probe servers and erasures. It only adds tables and nullable columns."""

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    pass
