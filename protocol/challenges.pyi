from .rule import Rule
from .wire import Message

STEP_SIZE: int

class Chain:
    strip: int
    count: int
    paid: int
    age: float
    mac: int
    marks: list[int]
    def cancel(self) -> None: ...

class Challenges:
    def __init__(self, secret: bytes, rule: Rule, prefix4: int = 32, prefix6: int = 128) -> None: ...
    def mark(self, address: bytes) -> int: ...
    def read(self, query: Message, now: float) -> Chain: ...
    def judge(self, chain: Chain, address: bytes, now: float, query: int, answer: int, draw: float) -> int: ...
    def issue(
        self, query: Message, chain: Chain, address: bytes, now: float, answer: int, count_both: bool
    ) -> bytes | None: ...
