"""A round in the database: one pass over one list, stored as it goes."""

import re
import uuid
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from sqlalchemy import Connection, select

from ...base.errors import DnsurveyError, quoted
from ...db.runs import begin_run, update_run
from ...db.schema.channels import domains, rounds, servers
from ...db.store import Database
from .domain import DomainRows


class Shard(NamedTuple):
    """One of `shards` parts of a list. A name's part depends on the name alone, so no two parts can overlap."""

    shard: int
    shards: int

    @classmethod
    def from_text(cls, text: str) -> Self:
        match = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", text.strip())
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise DnsurveyError(f"{quoted(text)} is no shard; those of three are 1/3, 2/3 and 3/3")
        return cls(int(match[1]), int(match[2]))

    def of(self, ranks: Mapping[str, int]) -> dict[str, int]:
        return {name: rank for name, rank in ranks.items() if zlib.crc32(name.encode()) % self.shards == self.shard - 1}


class RoundWriter:
    """A new or resumed round, and the names that it has yet to measure."""

    def __init__(
        self,
        database: Database,
        ranks: Mapping[str, int],
        about: Mapping[str, Any],
        parameters: Mapping[str, Any],
        resume: bool,
    ) -> None:
        """`about` gives a new round's columns."""
        self._database, self._ranks = database, ranks
        with database.write() as connection:
            self.id = _latest(connection, about) if resume else _begin(connection, len(ranks), about)
            done = set(connection.execute(select(domains.c.name).where(domains.c.round_id == self.id)).scalars())
            self._run_id = begin_run(connection, "channels", parameters, round_id=self.id)
        self.remaining = [name for name in ranks if name not in done]
        self.done = len(done)

    def store(self, batch: Sequence[DomainRows], counters: Mapping[str, int], closed: bool = False) -> None:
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


def _begin(connection: Connection, size: int, about: Mapping[str, Any]) -> int:
    name = about["name"]
    for other in connection.execute(select(rounds).where(rounds.c.name == name)) if name else ():
        if other.shard == about["shard"]:
            raise DnsurveyError(
                f"round {quoted(name)} was begun here; continue it with --resume, or choose another name"
            )
        if (other.shards, other.list_digest) != (about["shards"], about["list_digest"]):
            raise DnsurveyError(f"round {quoted(name)} has another list, --top or number of shards")
    return connection.execute(rounds.insert().values(uuid=str(uuid.uuid4()), size=size, done=0, **about)).lastrowid


def _latest(connection: Connection, about: Mapping[str, Any]) -> int:
    keys = ["list_digest", "shard", "shards", *["name"] * bool(about["name"])]
    same = select(rounds.c.id).filter_by(**{key: about[key] for key in keys})
    found = connection.execute(same.order_by(rounds.c.started.desc())).scalar()
    if found is None:
        raise DnsurveyError("no round has this list, --top, --name and --shard, so there is nothing to resume")
    return found
