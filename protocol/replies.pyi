from ipaddress import IPv4Network

from .probe import ProbeKey

class ReplyRule:
    def __init__(self, key: ProbeKey, zone: bytes, prefix: IPv4Network = ...) -> None: ...
    def answered_target(self, wire: bytes, source: int) -> int | None: ...
