import random
import socket

import pytest

from dnsurvey.protocol.addresses import Endpoint
from dnsurvey.transport.datagrams import Datagrams
from dnsurvey.transport.sockets import connected_socket, local_endpoint, udp_socket


@pytest.mark.parametrize("address", ["127.0.0.1", "::1"])
def test_datagrams_sent_together_arrive_apart_and_in_order(address):
    draw = random.Random(1)
    runs = [(40, 70), (41, 1), (40, 2), (0, 2), (512, 64), (513, 2), (4000, 20), (39, 3)]
    wires = [draw.randbytes(size) for size, count in runs for _ in range(count)]
    with udp_socket(Endpoint(address, 0)) as backend, connected_socket(local_endpoint(backend)) as sock:
        backend.settimeout(5)
        datagrams = Datagrams(sock)
        for wire in wires:
            datagrams.send(wire, None)
        datagrams.flush()
        assert [backend.recv(65535) for _ in wires] == wires
        assert datagrams.send_failures == 0


def test_each_datagram_of_a_failed_send_is_counted():
    with udp_socket(Endpoint("127.0.0.1", 0)) as backend, connected_socket(local_endpoint(backend)) as sock:
        datagrams = Datagrams(sock)
        sock.shutdown(socket.SHUT_WR)
        for _ in range(5):
            datagrams.send(b"query", None)
        datagrams.flush()
        assert datagrams.send_failures == 5
