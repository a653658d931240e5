"""A private network namespace, made without root or any system tool."""

import contextlib
import ctypes
import fcntl
import os
import socket
import struct
from pathlib import Path

from ...protocol.addresses import family_of, pack

_CLONE_NEWUSER = 0x10000000
_CLONE_NEWNET = 0x40000000
_SIOCGIFFLAGS = 0x8913
_SIOCSIFFLAGS = 0x8914
_SIOCSIFADDR = 0x8916
_IFF_UP = 1


def enter_namespace() -> bool:
    """Moves this process to a network that has loopback alone. False where the system forbids it."""
    uid, gid = os.geteuid(), os.getegid()
    unshare = ctypes.CDLL(None).unshare
    if unshare(_CLONE_NEWNET) != 0:
        # Some systems allow the unshare and then deny all powers inside, and there is no way back.
        child = os.fork()
        if child == 0:
            try:
                os._exit(
                    unshare(_CLONE_NEWUSER | _CLONE_NEWNET) != 0 or _become_root(uid, gid) or _raise_loopback() or 0
                )
            finally:
                os._exit(1)
        if os.waitpid(child, 0)[1] != 0 or unshare(_CLONE_NEWUSER | _CLONE_NEWNET) != 0:
            return False
        _become_root(uid, gid)
    _raise_loopback()
    return True


def _become_root(uid: int, gid: int) -> None:
    for name, text in (("setgroups", "deny"), ("uid_map", f"0 {uid} 1"), ("gid_map", f"0 {gid} 1")):
        Path("/proc/self", name).write_text(text)


def _raise_loopback() -> None:
    with socket.socket() as sock:
        fcntl.ioctl(sock, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))


def ways_out() -> list[str]:
    """Interfaces other than loopback that are up or have routes. Found by reading, never by sending."""
    found = {line.split()[0] for line in Path("/proc/thread-self/net/route").read_text().splitlines()[1:]}
    ipv6 = Path("/proc/thread-self/net/ipv6_route")
    found |= {line.split()[-1] for line in (ipv6.read_text().splitlines() if ipv6.exists() else [])}
    with socket.socket() as sock:
        for _, name in socket.if_nameindex():
            reply = fcntl.ioctl(sock, _SIOCGIFFLAGS, struct.pack("40s", name.encode()))
            if struct.unpack_from("H", reply, 16)[0] & _IFF_UP:
                found.add(name)
    return sorted(found - {"lo"})


def require_isolation() -> None:
    """Raises RuntimeError if this network has a way out."""
    if exits := ways_out():
        raise RuntimeError(f"real servers run only in a namespace with no way out; this one has {exits}")


def add_address(address: str) -> None:
    """Lists an address on loopback. IPv6 needs that for all but ::1, and BIND before it will listen anywhere."""
    require_isolation()
    packed = pack(address)
    if len(packed) == 4:
        request = struct.pack("16sH2x4s16x", f"lo:{packed.hex()}".encode(), socket.AF_INET, packed)
    else:
        request = struct.pack("16sIi", packed, 128, socket.if_nametoindex("lo"))
    with socket.socket(family_of(address)) as sock, contextlib.suppress(FileExistsError):
        fcntl.ioctl(sock, _SIOCSIFADDR, request)


def has_ipv6() -> bool:
    """Whether loopback has the address ::1."""
    listing = Path("/proc/thread-self/net/if_inet6")
    return listing.exists() and pack("::1").hex() in listing.read_text()
