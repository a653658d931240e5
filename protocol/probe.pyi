from ipaddress import IPv4Network

import numpy as np
from numpy.typing import NDArray

ANSWER_PREFIX: IPv4Network
LONGEST_ZONE: int

class ProbeKey:
    number: int
    def __init__(self, secret: bytes) -> None: ...
    def label(self, target: int, attempt: int = 0) -> str: ...
    def answer(self, target: int, attempt: int = 0, prefix: IPv4Network = ...) -> int: ...
    def attempts(self, targets: NDArray[np.uint32], tags: NDArray[np.uint64]) -> NDArray[np.int8]: ...
