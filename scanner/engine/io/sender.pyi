from ....protocol.address_set import AddressSet
from ....protocol.permutation import Permutation
from ....protocol.probe import ProbeKey
from .ring import Ring

class Sender:
    position: int
    sent: int
    skipped: int
    attempt: int
    queue_drops: int
    last_target: int
    unsent: list[tuple[int, int, int]]
    finished: bool
    def __init__(
        self,
        fd: int,
        template: bytes,
        ring: Ring | None,
        port: int,
        order: Permutation,
        key: ProbeKey,
        start: int,
        rate: float,
        subnet_rate: float,
        blocked: AddressSet,
    ) -> None: ...
    def block(self, addresses: AddressSet) -> None: ...
    def send_due(self, now: float) -> float: ...
    def sweep(self, start: int, stop: int, attempt: int, left_out: AddressSet) -> None: ...
    def set_rate(self, rate: float) -> None: ...
    def may_send(self, address: int, now: float) -> bool: ...
    def take_back(self, address: int) -> None: ...
    def send_one(self, address: int, named: int, attempt: int) -> int: ...
