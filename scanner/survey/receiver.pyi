from ...protocol.probe import ProbeKey

COLUMNS: tuple[str, ...]

class Receiver:
    received: int
    answers: int
    def __init__(self, key: ProbeKey, zone: bytes) -> None: ...
    def take(self) -> list[object]: ...
    def receive(self, wire: bytes, address: bytes, port: int, tcp: bool, now: float) -> None: ...
