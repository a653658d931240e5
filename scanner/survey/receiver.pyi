from typing import NamedTuple

from ...protocol.replies import ReplyRule

COLUMNS: tuple[str, ...]

class Evidence(NamedTuple):
    hits: list[int]
    failures: list[int]
    checks: list[int]
    failed_checks: list[int]
    truncated_checks: list[int]

class Receiver:
    answers: int
    attempt: int
    def __init__(self, rule: ReplyRule) -> None: ...
    def take(self) -> list[object]: ...
    def take_evidence(self) -> Evidence: ...
    def reached_server(self, wire: bytes, source: int) -> bool: ...
    def receive(self, wire: bytes, address: bytes, port: int, tcp: bool, now: float) -> None: ...
