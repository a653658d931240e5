"""The sockets that probes leave by, and the packet that the sender patches."""

import contextlib
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from ....base.errors import DnsurveyError
from ....protocol.addresses import ipv4_text
from ....protocol.names import name_to_wire
from ....protocol.wire import EDNS_SIZE
from ....transport.sockets import local_endpoint, reporting_socket
from ..plan import Plan, ScanOptions
from .raw import find_link, frame, packet_socket
from .ring import Ring


class Outlet(NamedTuple):
    udp: socket.socket  # receives, and also sends unless there is a ring
    template: bytes
    ring: Ring | None = None


def query_template(zone: str, edns: bool) -> bytes:
    """An A query with RD set, and zeros for its ID and its first label."""
    return a_query(0, b"\x10" + bytes(16) + name_to_wire(zone), edns)


def a_query(query_id: int, name: bytes, edns: bool, kind: int = 1, qclass: int = 1, size: int = EDNS_SIZE) -> bytes:
    # Under a long zone, seven CNAMEs overflow 512 bytes.
    opt = struct.pack("!BHHIH", 0, 41, size, 0, 0) if edns else b""
    return struct.pack("!6H", query_id, 0x0100, 1, 0, 0, edns) + name + struct.pack("!HH", kind, qclass) + opt


@contextlib.contextmanager
def open_outlet(plan: Plan, options: ScanOptions) -> Iterator[Outlet]:
    query = query_template(plan.zone, plan.edns)
    if options.gateway_mac and not options.interface:
        raise DnsurveyError("--gateway-mac needs --interface")
    if not options.interface:
        with reporting_socket(plan.source_address or "0.0.0.0") as sock:
            yield Outlet(sock, query)
        return
    sending, ring = packet_socket(options.interface)
    with sending:
        sample = map(ipv4_text, plan.order().addresses(0, 256).tolist())
        link = find_link(options.interface, options.gateway_mac, sample)
        link = link._replace(address=plan.source_address or link.address)
        with reporting_socket(link.address) as receiving:
            yield Outlet(receiving, frame(link, local_endpoint(receiving).port, plan.port, query), ring)
