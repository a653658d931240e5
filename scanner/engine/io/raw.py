"""Raw sending: a packet socket, and the frame around a probe. The source is always this machine's own."""

import errno
import logging
import re
import socket
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ....base.errors import DnsurveyError, IncompleteError, quoted
from .ring import Ring

_ETHERNET = 1
_GROUP_BIT = 1  # of a MAC address's first byte
_SET_BY_HAND = 4  # ATF_PERM
_NOWHERE = "0.0.0.0"


class Link(NamedTuple):
    address: str
    mac: str
    gateway_mac: str


def packet_socket(interface: str) -> tuple[socket.socket, Ring]:
    """For sending only: replies come in through an ordinary UDP socket."""
    try:
        sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    except PermissionError:
        raise DnsurveyError("--interface needs root or CAP_NET_RAW; without it the scan needs neither") from None
    try:
        sock.bind((interface, 0))
        if sock.getsockname()[3] != _ETHERNET:
            raise OSError(errno.EINVAL, "it is not an Ethernet interface")
        if failure := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(failure, "it is down")
        return sock, Ring(sock)
    except OSError as error:
        sock.close()
        kind = IncompleteError if error.errno == errno.ENETDOWN else DnsurveyError
        raise kind(f"--interface {quoted(interface)}: {error.strerror}") from None


def find_link(interface: str, gateway_mac: str | None, targets: Iterable[str]) -> Link:
    """`targets` are a sample, whose routes show the gateway."""
    logging.getLogger("scapy").setLevel(logging.ERROR)
    import scapy.route  # noqa: F401 (it fills conf.route)
    from scapy.arch import get_if_addr, get_if_hwaddr
    from scapy.config import conf

    if (address := get_if_addr(interface)) == _NOWHERE:
        raise IncompleteError(f"{interface} has no IPv4 address")
    mac = get_if_hwaddr(interface)
    if gateway_mac is None:
        gateways = {conf.route.route(target, dev=interface)[2] for target in targets} - {_NOWHERE}
        if len(gateways) != 1:
            found = ", ".join(sorted(gateways)) or "no gateway"
            kind = DnsurveyError if gateways else IncompleteError  # a route may come up late
            raise kind(f"the targets' routes on {interface} lead to {found}; give one --gateway-mac")
        if not (gateway_mac := _resolve(gateway := gateways.pop(), interface, address, mac)):
            raise IncompleteError(f"the gateway {gateway} does not answer ARP on {interface}; give --gateway-mac")
    elif not re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", gateway_mac, re.IGNORECASE):
        raise DnsurveyError(f"--gateway-mac {quoted(gateway_mac)}: write it as 02:00:5e:00:53:01")
    if int(gateway_mac[:2], 16) & _GROUP_BIT:
        raise DnsurveyError(
            f"{gateway_mac} is a broadcast or multicast address; give the gateway's own as --gateway-mac"
        )
    return Link(address, mac, gateway_mac.replace("-", ":"))


def _resolve(gateway: str, interface: str, address: str, mac: str) -> str | None:
    """The gateway's MAC address on this interface. Scapy's own look-up picks an interface, and misreads a /31."""
    from scapy.layers.l2 import ARP, Ether
    from scapy.sendrecv import srp1

    for line in Path("/proc/thread-self/net/arp").read_text().splitlines()[1:]:
        neighbour, _, flags, known, _, device = line.split()
        if (neighbour, device) == (gateway, interface) and int(flags, 16) & _SET_BY_HAND:
            return known
    request = Ether(src=mac, dst="ff:ff:ff:ff:ff:ff") / ARP(hwsrc=mac, psrc=address, pdst=gateway)
    reply = srp1(request, iface=interface, timeout=1, retry=2, verbose=False, promisc=False)
    return reply[ARP].hwsrc if reply else None


def frame(link: Link, source_port: int, port: int, query: bytes) -> bytes:
    from scapy.layers.inet import IP, UDP
    from scapy.layers.l2 import Ether

    # With DF set, the IP ID may be the same in every packet (RFC 6864).
    headers = Ether(src=link.mac, dst=link.gateway_mac) / IP(src=link.address, dst=_NOWHERE, flags="DF", id=0)
    return bytes(headers / UDP(sport=source_port, dport=port) / query)
