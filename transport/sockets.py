"""Opening sockets, with errors that say what to do."""

import contextlib
import errno
import ipaddress
import resource
import socket
import struct

from ..base.errors import DnsurveyError, IncompleteError
from ..protocol.addresses import Endpoint, parse_address

# Linux constants that the socket module lacks.
_IP_PKTINFO = 8
_IP_RECVERR = 11
_SO_RCVBUFFORCE = 33
_SO_MEMINFO = 55

_RECEIVE_BUFFER = 32 << 20

_ADVICE = {
    errno.EADDRINUSE: "the port is in use; stop the other program, or choose another address or port",
    errno.EACCES: "permission denied; ports below 1024 need CAP_NET_BIND_SERVICE",
    errno.EADDRNOTAVAIL: "this machine does not have that address",
}


def _bound(endpoint: Endpoint, kind: socket.SocketKind) -> socket.socket:
    sock = None
    try:
        sock = socket.socket(endpoint.family, kind)
        if endpoint.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        if kind == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(endpoint)
        if kind == socket.SOCK_STREAM:
            sock.listen(1024)
    except OSError as error:
        if sock is not None:
            sock.close()
        raise listening_error(endpoint, error) from None
    return sock


def listening_error(endpoint: Endpoint, error: OSError) -> DnsurveyError:
    kind = IncompleteError if error.errno == errno.EADDRNOTAVAIL else DnsurveyError  # an address may come up late
    return kind(f"cannot listen on {endpoint}: {_ADVICE.get(error.errno or 0, error.strerror)}")


def own_address(text: str, option: str, may_be_loopback: bool) -> str:
    """An IPv4 address of this machine. Binding proves nothing under ip_nonlocal_bind, but a route from it does."""
    address = parse_address(text)
    if address.version == 4 and not (address.is_multicast or address.is_unspecified):
        with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.bind((str(address), 0))
            sock.connect((str(address), 9))  # which sends nothing
            if may_be_loopback or not address.is_loopback:
                return str(address)
    raise DnsurveyError(f"{option} {address}: this is not one of this machine's own IPv4 addresses to send from")


def udp_socket(endpoint: Endpoint) -> socket.socket:
    """A bound socket with as large a receive buffer as the system allows."""
    sock = _bound(endpoint, socket.SOCK_DGRAM)
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
    return sock


def reporting_socket(address: str) -> socket.socket:
    """A UDP socket that is told of ICMP errors, and of sends that a local queue drops."""
    sock = udp_socket(Endpoint(address, 0))
    sock.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)
    return sock


def connected_socket(server: Endpoint) -> socket.socket:
    sock = udp_socket(Endpoint("::" if server.family == socket.AF_INET6 else "0.0.0.0", 0))
    try:
        sock.connect(server)
    except OSError as error:
        sock.close()
        raise DnsurveyError(f"cannot reach {server}: {error.strerror}") from None
    return sock


def listening_pair(endpoint: Endpoint) -> tuple[socket.socket, socket.socket]:
    """UDP and TCP on one port. The UDP socket reports which local address was asked."""
    stream = tcp_socket(endpoint)
    try:
        datagram = udp_socket(local_endpoint(stream))
    except DnsurveyError:
        stream.close()
        raise
    if ipaddress.ip_address(endpoint.address).is_unspecified:
        if endpoint.family == socket.AF_INET:
            datagram.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        else:
            datagram.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    return datagram, stream


def tcp_socket(endpoint: Endpoint) -> socket.socket:
    return _bound(endpoint, socket.SOCK_STREAM)


def local_endpoint(sock: socket.socket) -> Endpoint:
    return Endpoint(*sock.getsockname()[:2])


def receive_drops(sock: socket.socket) -> int:
    """Datagrams that the kernel dropped on their way into this socket."""
    return struct.unpack("9I", sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]


def allow_many_sockets() -> int:
    """Raises the limit on open files as far as it goes, and returns it."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]
