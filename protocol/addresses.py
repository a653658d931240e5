"""IP addresses and endpoints as users write them."""

import ipaddress
import socket
from typing import NamedTuple

from ..base.errors import DnsurveyError, quoted

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class Endpoint(NamedTuple):
    """An IP address and a port."""

    address: str
    port: int = 53

    @classmethod
    def from_text(cls, text: str, default_port: int = 53) -> "Endpoint":
        """Reads ADDR, ADDR:PORT or [V6]:PORT. Host names are refused: resolving one would send a query."""
        host, port = text, str(default_port)
        if text.startswith("[") and text.endswith("]"):
            host = text[1:-1]
        elif text.startswith("[") or text.count(":") == 1:
            host, _, port = text.rpartition(":")
            host = host.removeprefix("[").removesuffix("]")
        if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 65536):
            raise DnsurveyError(f"{quoted(text)}: the port must be a number up to 65535")
        return cls(str(parse_address(host)), int(port))

    @property
    def family(self) -> socket.AddressFamily:
        return family_of(self.address)

    def __str__(self) -> str:
        return f"[{self.address}]:{self.port}" if ":" in self.address else f"{self.address}:{self.port}"


def parse_address(text: str) -> Address:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        raise DnsurveyError(f"{quoted(text)} is not an IP address") from None


def parse_network(text: str) -> Network:
    try:
        return ipaddress.ip_network(text)
    except ValueError as error:
        raise DnsurveyError(f"{quoted(text)} is not a prefix: {error}") from None


def unmapped_prefix(prefix: Network) -> Network:
    """An IPv4-mapped prefix as the IPv4 one."""
    if isinstance(prefix, ipaddress.IPv6Network) and prefix.prefixlen >= 96 and (first := prefix[0].ipv4_mapped):
        return ipaddress.IPv4Network((first, prefix.prefixlen - 96))
    return prefix


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def pack(address: str) -> bytes:
    """The address as 4 or 16 bytes, without any IPv6 scope."""
    return socket.inet_pton(family_of(address), address.partition("%")[0])


def unpack(packed: bytes) -> str:
    """The text of an address of 4 or 16 bytes."""
    return socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)


def unmapped(address: str) -> str:
    """The IPv4 address that ::ffff:192.0.2.1 stands for, and that a socket would send to; any other as it is."""
    packed = pack(address) if address.lower().startswith("::ffff:") else b""
    return unpack(packed[12:]) if packed.startswith(bytes(10) + b"\xff\xff") else address


def to_number(address: str) -> int:
    return int.from_bytes(pack(address))


def ipv4_text(number: int) -> str:
    return socket.inet_ntoa(number.to_bytes(4))
