"""The rounds of channel measurements, with their shards joined, and which one is meant."""

from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, select

from ..base.errors import DnsurveyError, quoted
from .schema.channels import rounds

RoundChoice = int | str | None  # a number or a name


@dataclass(frozen=True)
class Round:
    """One pass over one list. Each shard keeps its own row of `rounds`, so that merging need not know of shards."""

    shards: list[Row[Any]]  # just one, unless it was measured with --shard

    @property
    def ids(self) -> list[int]:
        return [shard.id for shard in self.shards]

    @property
    def id(self) -> int:
        return min(self.ids)

    @property
    def name(self) -> str | None:
        return self.shards[0].name

    @property
    def label(self) -> str:
        return f"{self.id} ({self.name})" if self.name else str(self.id)

    @property
    def started(self) -> float:
        return min(shard.started for shard in self.shards)

    @property
    def vantage(self) -> str:
        return ", ".join(dict.fromkeys(shard.vantage for shard in sorted(self.shards, key=lambda row: row.shard)))

    @property
    def missing_shards(self) -> list[int]:
        return sorted({*range(1, (self.shards[0].shards or 0) + 1)} - {shard.shard for shard in self.shards})

    @property
    def size(self) -> int:
        """Of the whole list, even while shards are missing."""
        here = sum(shard.size for shard in self.shards)
        return max(here, self.shards[0].list_size) if self.missing_shards else here

    @property
    def done(self) -> int:
        return sum(shard.done for shard in self.shards)

    @property
    def is_complete(self) -> bool:
        return self.done >= self.size

    def lacks(self, row: Row[Any]) -> bool:
        return (row.name, row.shards) == (self.name, self.shards[0].shards) and row.shard in self.missing_shards


def all_rounds(connection: Connection) -> list[Round]:
    """Oldest first. A shard that was measured twice counts once: its other copy begins a round of its own."""
    found: list[Round] = []
    for row in connection.execute(
        select(rounds).order_by(rounds.c.done < rounds.c.size, rounds.c.started, rounds.c.uuid)
    ):
        if lacking := [round_ for round_ in found if round_.lacks(row)]:
            min(lacking, key=lambda round_: abs(round_.started - row.started)).shards.append(row)
        else:
            found.append(Round([row]))
    return sorted(found, key=lambda round_: round_.started)


def chosen_round(known: list[Round], choice: RoundChoice) -> Round | None:
    """By default the latest that is complete: one still running holds the top ranks alone."""
    if choice is None:
        return _latest(known) if known else None
    return named_round(known, choice)


def named_round(known: list[Round], choice: int | str) -> Round:
    """By its name, or by the number of any of its shards."""
    text = str(choice)
    if matching := [round_ for round_ in known if text == round_.name or text in map(str, round_.ids)]:
        return _latest(matching)
    labels = ", ".join(round_.label for round_ in known) or "none"
    raise DnsurveyError(f"there is no round {text if text.isdecimal() else quoted(text)}; the database has: {labels}")


def _latest(candidates: list[Round]) -> Round:
    return max(candidates, key=lambda round_: (round_.is_complete, round_.started))
