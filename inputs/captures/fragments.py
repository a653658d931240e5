"""Puts IP fragments together again, in bounded memory."""

from collections import Counter, OrderedDict

MAX_BYTES = 16 << 20
MAX_PIECES = 256  # of one datagram
TIMEOUT = 30  # after which an ID is taken to be reused
_UDP = 17
_OVERHEAD = 256  # what a piece costs beyond its data


class _Datagram:
    __slots__ = ("cost", "pieces", "protocol", "seconds", "size")

    def __init__(self, protocol: int, seconds: int) -> None:
        self.protocol, self.seconds = protocol, seconds
        self.pieces: dict[int, bytes] = {}
        self.size: int | None = None
        self.cost = 0

    def whole(self) -> bytes | None:
        if self.size is None or self.cost - _OVERHEAD * len(self.pieces) < self.size:
            return None
        data = bytearray()
        for offset in sorted(self.pieces):
            if offset > len(data):
                return None
            data += self.pieces[offset][len(data) - offset :]
        return bytes(data[: self.size])


class Fragments:
    """The IP datagrams that still lack a piece."""

    def __init__(self, losses: Counter[str], port: int) -> None:
        self._losses, self._port = losses, port.to_bytes(2)
        self._waiting: OrderedDict[bytes, _Datagram] = OrderedDict()
        self._cost = 0

    def add(self, key: bytes, protocol: int, offset: int, is_last: bool, data: bytes, seconds: int) -> bytes | None:
        """The whole payload, once this piece completes it."""
        datagram = self._waiting.get(key)
        if datagram and (seconds - datagram.seconds > TIMEOUT or len(datagram.pieces) >= MAX_PIECES):
            self._abandon(key)
        datagram = self._waiting.setdefault(key, _Datagram(protocol, seconds))
        if offset not in datagram.pieces:
            datagram.pieces[offset] = data
            datagram.cost += len(data) + _OVERHEAD
            self._cost += len(data) + _OVERHEAD
        if is_last:
            datagram.size = offset + len(data)
        whole = datagram.whole()
        if whole is not None:
            self._cost -= self._waiting.pop(key).cost
        while self._cost > MAX_BYTES:
            self._abandon(next(iter(self._waiting)))
        return whole

    def finish(self) -> None:
        """Counts those that never became whole as losses."""
        for key in list(self._waiting):
            self._abandon(key)

    def _abandon(self, key: bytes) -> None:
        datagram = self._waiting.pop(key)
        self._cost -= datagram.cost
        self._losses["incomplete_datagrams"] += 1
        # A filter on the port keeps only the first piece of each large response.
        start = datagram.pieces.get(0, b"")
        if datagram.protocol == _UDP and start[:2] == self._port and start[10:11] >= b"\x80":
            self._losses["incomplete_responses"] += 1
