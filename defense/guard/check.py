"""Asks each of a zone's servers whether it is a guard, and whether they all have one secret.

A guard takes a challenge label off any name, so it answers an SOA question for a made-up challenge under the apex. A
server cookie depends only on the secret, the client and the second, so equal cookies show equal secrets.
"""

import contextlib
import os
import random
import socket
import string
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import dns.edns
import dns.message
from dns.rdatatype import NS, SOA

from ...base.errors import DnsurveyError
from ...protocol.addresses import Endpoint
from ...protocol.names import normal_name
from ...recursion.steps import addresses_in
from ...transport.lookup import NoReplyError, look_up

_TURNS, _TURN_SECONDS = 6, 0.35  # so that clocks a second apart still give cookies of one second
_STAMP = slice(12, 16)
_FULL_COOKIE = 24


@dataclass(frozen=True)
class Server:
    name: str
    address: str | None
    guarded: bool | None  # None if it gave no reply
    same_secret: bool | None  # as the first guard of its address family; None if that cannot be told
    remark: str


@dataclass(frozen=True)
class GuardCheck:
    zone: str
    all_guarded: bool
    share_a_secret: bool
    servers: list[Server]


def named_servers(zone: str, resolver: Endpoint, port: int) -> list[tuple[str, Endpoint | None]]:
    """Each name with each of its addresses, or once with None if it has none."""
    answer = look_up(resolver, normal_name(zone), "NS").answer
    names = sorted({str(record.target).lower() for rrset in answer if rrset.rdtype == NS for record in rrset})
    if not names:
        raise DnsurveyError(f"{resolver} gives no NS records for {zone}; name the servers with --server")
    found: list[tuple[str, Endpoint | None]] = []
    for name in names:
        addresses = addresses_in(rrset for kind in ("A", "AAAA") for rrset in look_up(resolver, name, kind).answer)
        found += [(name, Endpoint(address, port)) for address in sorted(addresses)] or [(name, None)]
    return found


def check_guards(zone: str, named: Sequence[tuple[str, Endpoint | None]]) -> GuardCheck:
    zone = normal_name(zone)
    endpoints = list(dict.fromkeys(endpoint for _, endpoint in named if endpoint))
    with ThreadPoolExecutor(32) as pool:
        guarded = dict(zip(endpoints, pool.map(lambda endpoint: _is_guard(zone, endpoint), endpoints), strict=True))
        same: dict[Endpoint, bool | None] = {}
        for family in (socket.AF_INET, socket.AF_INET6):
            same |= _same_secret(zone, [e for e in endpoints if guarded[e] and e.family == family], pool)
    servers = [
        Server(name, str(e), guarded[e], same.get(e), _remark(guarded[e], same.get(e)))
        if e
        else Server(name, None, None, None, "it has no address")
        for name, e in named
    ]
    return GuardCheck(zone, all(s.guarded for s in servers), all(s.same_secret for s in servers), servers)


def _remark(guarded: bool | None, same_secret: bool | None) -> str:
    if not guarded:
        return "no reply" if guarded is None else "no guard answers here"
    return {True: "", False: "another secret", None: "its clock is over a second off, or it gives no cookie"}[
        same_secret
    ]


def _is_guard(zone: str, server: Endpoint) -> bool | None:
    name = f"0-{''.join(random.choices(string.ascii_lowercase, k=17))}.{zone}"
    try:
        answer = look_up(server, name, "SOA", timeout=2).answer
    except NoReplyError:
        return None
    return any(rrset.rdtype == SOA and str(rrset.name).lower() == f"{name}." for rrset in answer)


def _same_secret(zone: str, guards: list[Endpoint], pool: ThreadPoolExecutor) -> dict[Endpoint, bool | None]:
    if not guards:
        return {}
    with socket.socket(guards[0].family, socket.SOCK_DGRAM) as sock:
        sock.connect(guards[0])
        source = sock.getsockname()[0]  # one for all, since a cookie depends on it
    offer = [dns.edns.GenericOption(dns.edns.COOKIE, os.urandom(8))]
    cookies: dict[Endpoint, dict[bytes, bytes]] = {guard: {} for guard in guards}

    def collect(guard: Endpoint) -> None:
        with contextlib.suppress(NoReplyError):
            for option in look_up(guard, zone, "SOA", timeout=1, tries=1, options=offer, source=source).options:
                if option.otype == dns.edns.COOKIE and len(cookie := option.to_wire() or b"") == _FULL_COOKIE:
                    cookies[guard][cookie[_STAMP]] = cookie

    def verdict(own: dict[bytes, bytes]) -> bool | None:
        first = cookies[guards[0]]
        return next((own[stamp] == first[stamp] for stamp in own.keys() & first.keys()), None)

    for turn in range(_TURNS):
        time.sleep(_TURN_SECONDS * bool(turn))
        list(pool.map(collect, guards))
        if None not in map(verdict, cookies.values()):
            break
    return {guard: verdict(own) for guard, own in cookies.items()}
