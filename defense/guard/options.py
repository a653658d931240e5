"""What an operator can set on the guard."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...protocol.rule import GUARD_CHAIN


@dataclass(frozen=True)
class GuardOptions:
    """The zones to guard, and how to challenge; see docs/guard.md."""

    zones: Sequence[str]
    challenges: bool = True
    staged: bool = False
    pools: str = "none"
    prefix4: int = 24
    prefix6: int = 48
    pool_seconds: float = 86_400
    probabilistic: str = "off"
    threshold: float = 1
    count_both: bool = False
    max_chain: int = GUARD_CHAIN
    time_limit: float | None = None
    remember: float = 0
    max_replays: int | None = None
    never_alias: Sequence[str] = ()
    capacity: int = 100_000  # of each table that a flood could fill
