from collections import Counter

from ...protocol.address_set import AddressSet
from ...protocol.permutation import Permutation
from ...protocol.probe import ProbeKey
from .ring import Ring

class Sender:
    position: int
    sent: int
    skipped: int
    failures: Counter[str]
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
        stop: int,
        rate: float,
        subnet_rate: float,
        blocked: AddressSet,
    ) -> None: ...
    def block(self, addresses: AddressSet) -> None: ...
    def send_due(self, now: float) -> float: ...
