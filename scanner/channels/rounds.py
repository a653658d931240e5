"""A round in the database: one pass over one list, stored as it goes."""

import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, select

from ...base.errors import DnsurveyError
from ...db.runs import begin_run, update_run
from ...db.schema.channels import domains, rounds, servers
from ...db.store import Database
from ...inputs.top_list import TopList
from .domain import Measured


class Round:
    """A new or resumed round, and the names that it has yet to measure."""

    def __init__(
        self, database: Database, listed: TopList, about: Mapping[str, Any], parameters: Mapping[str, Any], resume: bool
    ) -> None:
        """`about` gives a new round's `started`, `list_name` and `vantage`."""
        self._database, self._ranks = database, listed.ranks
        with database.write() as connection:
            self.id = _latest(connection, listed) if resume else _begin(connection, listed, about)
            done = set(connection.execute(select(domains.c.name).where(domains.c.round_id == self.id)).scalars())
            self._run_id = begin_run(connection, "channels", parameters, round_id=self.id)
        self.remaining = [name for name in listed.ranks if name not in done]
        self.done = len(done)

    def store(self, batch: Sequence[Measured], counters: Mapping[str, int], closed: bool = False) -> None:
        """Commits the batch and the run's counters together. `closed` ends the run."""
        server_rows = [{**row, "round_id": self.id} for measured in batch for row in measured.servers]
        domain_rows = [{**m.domain, "round_id": self.id, "rank": self._ranks[m.domain["name"]]} for m in batch]
        with self._database.write() as connection:
            before = connection.execute(select(rounds.c.done).where(rounds.c.id == self.id)).scalar_one()
            if before != self.done:
                raise DnsurveyError(f"another process is measuring round {self.id} too")
            for table, rows in ((domains, domain_rows), (servers, server_rows)):
                if rows:
                    connection.execute(table.insert(), rows)
            connection.execute(rounds.update().where(rounds.c.id == self.id).values(done=self.done + len(batch)))
            update_run(connection, self._run_id, len(batch), counters, closed)
        self.done += len(batch)


def _begin(connection: Connection, listed: TopList, about: Mapping[str, Any]) -> int:
    values = {"uuid": str(uuid.uuid4()), "list_digest": listed.digest(), "size": len(listed.ranks), "done": 0}
    return connection.execute(rounds.insert().values(**values, **about)).lastrowid


def _latest(connection: Connection, listed: TopList) -> int:
    same = select(rounds.c.id).where(rounds.c.list_digest == listed.digest()).order_by(rounds.c.started.desc())
    found = connection.execute(same).scalar()
    if found is None:
        raise DnsurveyError("no round has this list and --top, so there is nothing to resume")
    return found
