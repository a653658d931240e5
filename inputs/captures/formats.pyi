from .packets import Packets

class NotACapture(ValueError): ...

class Frames:
    unread: bytes
    offset: int
    recognised: bool
    def __init__(self, packets: Packets) -> None: ...
    def feed(self, chunk: bytes) -> None: ...
