import socket

class Ring:
    def __init__(self, sock: socket.socket) -> None: ...
