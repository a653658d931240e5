from ...transport.datagrams import Datagrams
from .gate import Gate

class Pump:
    backend: Datagrams
    bytes_in: int
    bytes_out: int
    strays: int
    def __init__(self, gate: Gate, listeners: list[Datagrams], backend: Datagrams, timeout: float) -> None: ...
    def turn(self, listener: Datagrams | None) -> None: ...
    def fail_overdue(self) -> None: ...
