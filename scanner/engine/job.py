"""What a probing job gives the engine: what to ask, and what a reply means."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from sqlalchemy import Connection, Table

from .core import Engine, Schedule
from .events import Ask, Heard


class Job(Protocol):
    table: Table  # its log
    columns: Sequence[str]

    def prepare(self, connection: Connection) -> Mapping[str, object]:
        """Reads what earlier runs did. Returns what the run's record should hold beside the engine's parameters."""
        ...

    def schedule(self, engine: Engine, now: float) -> Schedule: ...

    def forecast(self) -> str: ...

    def counters(self) -> Mapping[str, int]: ...

    def remark(self, counters: Mapping[str, int]) -> str:
        """For the line of progress."""
        ...

    def log(self, question: Ask) -> Callable[[], bool]:
        """Notes that it will be asked. What is returned says whether it may leave yet."""
        ...

    def query(self, question: Ask) -> bytes: ...

    def receive(self, wire: bytes, address: bytes, port: int, tcp: bool, now: float) -> None: ...

    def take_replies(self) -> list[Heard]: ...

    def take_repeats(self) -> list[tuple[int, int, int]]:
        """Each target that has sent copies of a reply that got no row, with their number and their bytes."""
        ...

    def take_rows(self) -> tuple[list[object], Callable[[], None]]:
        """For the writer's thread: the new rows of its log, flat, and a function to call once they are stored."""
        ...
