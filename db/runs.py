"""The record that each start of a command leaves."""

import os
import time
import uuid
from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, select
from sqlalchemy.dialects.sqlite import insert

from ..base.version import VERSION
from .schema import runs, secrets


def begin_run(connection: Connection, command: str, parameters: Mapping[str, Any], **links: int) -> int:
    now = time.time()
    return connection.execute(
        runs.insert().values(
            uuid=str(uuid.uuid4()),
            command=command,
            version=VERSION,
            started=now,
            updated=now,
            commits=0,
            closed=False,
            stored=0,
            parameters=dict(parameters),
            counters={},
            **links,
        )
    ).lastrowid


def update_run(
    connection: Connection, run_id: int, added: int, counters: Mapping[str, int], closed: bool = False
) -> None:
    connection.execute(
        runs.update()
        .where(runs.c.id == run_id)
        .values(
            updated=time.time(),
            commits=runs.c.commits + 1,
            stored=runs.c.stored + added,
            counters=dict(counters),
            closed=closed,
        )
    )


def lasting_secret(connection: Connection, name: str) -> bytes:
    """A key made on first use, and the same ever after."""
    connection.execute(insert(secrets).values(name=name, value=os.urandom(16)).on_conflict_do_nothing())
    return connection.execute(select(secrets.c.value).where(secrets.c.name == name)).scalar_one()
