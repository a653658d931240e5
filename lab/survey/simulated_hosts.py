"""Plays the simulated hosts, each on a socket of its own."""

import asyncio
import contextlib
import functools
import math
import socket
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dns.rdatatype import ANY, A

from ...base.errors import DnsurveyError
from ...protocol.addresses import Endpoint, family_of, pack, to_number
from ...protocol.probe import target_in
from ...protocol.questions import DEPTH, VERSION_NAME, Question, read_question_name
from ...protocol.wire import NOERROR, NOTIMP, REFUSED, SERVFAIL, TC, Message
from ...transport.sockets import allow_many_sockets
from ...transport.streams import framed, read_message
from ..layout import OWN_RESOLVER, PROBE_SERVER_IPV6
from ..simulated.network import SimulatedNetwork
from . import messages
from .messages import Alias
from .population import LIE, Host, features_of
from .upstreams import ITS_LIMIT, LIMITED, PUBLIC, WEAK_PORTS

_FRONT_DOOR = "127.40.255.1"  # the public resolver that transparent forwarders hand their queries to
_OWN = Host(OWN_RESOLVER, "resolver", [OWN_RESOLVER] * 8, traits=PUBLIC.traits)
_TRIES, _TIMEOUT = 4, 3
_LIE = pack(LIE)
_ROOT_REFERRAL = b"\0\0\2\0\1\0\0\0\x3c\0\x08\1a\4root\0"


@dataclass
class _Resolution:
    rcode: int = SERVFAIL
    aliases: list[Alias] = field(default_factory=list[Alias])
    addresses: list[bytes] = field(default_factory=list[bytes])
    other: Message | None = None  # a response that is no part of a chain


class SimulatedHosts:
    """Whatever the name, a host asks `upstream`: it does not iterate."""

    def __init__(self, network: SimulatedNetwork, hosts: Sequence[Host], port: int, upstream: Endpoint) -> None:
        self._network, self._port, self._upstream = network, port, upstream
        self._turns = asyncio.Semaphore(64)
        self._front_door = network.on_udp(Endpoint(_FRONT_DOOR, port), lambda *_: None)
        self._bound: set[str] = set()
        self.limit: float = ITS_LIMIT
        self.sent: Counter[str] = Counter()  # by host, its replies to a survey's probes
        self._recent: list[float] = []
        self._queries, self._weak_turns = Counter[str](), defaultdict[str, asyncio.Lock](asyncio.Lock)
        self.become(hosts)

    def become(self, hosts: Sequence[Host]) -> None:
        """From now on these are the hosts, and any earlier one is silent."""
        self._hosts = {host.address: host for host in (*hosts, _OWN)}
        if (limit := allow_many_sockets()) < (needed := len(self._bound | set(self._hosts)) + 500):
            raise DnsurveyError(f"the lab needs {needed:,} open files and may have {limit:,}; lower --resolvers")
        for address in self._hosts.keys() - self._bound:
            self._network.on_udp(Endpoint(address, self._port), functools.partial(self._receive, address))
            self._bound.add(address)

    def _receive(self, address: str, sock: socket.socket, wire: bytes, peer: Any) -> None:
        if host := self._hosts.get(address):
            outlet = self._front_door if host.role == "transparent_forwarder" else sock
            self._network.spawn(self._reply(host, outlet, wire, peer))

    async def _reply(self, host: Host, sock: socket.socket, wire: bytes, peer: Any) -> None:
        asked = Message(wire)
        if asked.screen():
            return
        if asked.name == VERSION_NAME:
            sock.sendto(messages.version(asked, host.claim[0]), peer)
            return
        is_probe = target_in(asked.name[1 : 1 + asked.name[0]].decode("ascii", "ignore")) == to_number(host.address)
        if host.role in ("refuser", "liar", "referrer", "babbler"):
            found = _Resolution(REFUSED if host.role == "refuser" else NOERROR, [], [_LIE] * (host.role == "liar"))
        elif asked.qtype == ANY and not host.serves_any:
            found = _Resolution(NOTIMP)
        elif host.askers[0] in LIMITED.addresses and self._is_over_the_limit():
            found = _Resolution(REFUSED)
        else:
            async with self._turns:
                found = await self._forward(host, asked)
        forged = [_Resolution(NOERROR, [], [_LIE])] * (host.habit == "injects" and is_probe and bool(found.addresses))
        for reply in forged + [found] * host.replies:
            sock.sendto(_as_sent_by(host, asked, reply), peer)
            self.sent[host.address] += is_probe

    def _is_over_the_limit(self) -> bool:
        now = time.monotonic()
        self._recent = [moment for moment in self._recent if moment > now - 1]
        is_over = len(self._recent) >= self.limit
        if not is_over and self.limit < math.inf:
            self._recent.append(now)
        return is_over

    async def _forward(self, host: Host, asked: Message) -> _Resolution:
        name, kind = asked.name.title() if host.habit == "randomises_case" else asked.name, asked.qtype
        if question := read_question_name(asked.name):
            found = await self._resolve(host, host.askers, name, kind)
            return _Resolution() if question.question is Question.BOGUS and "validates" in host.traits else found
        if host.false_start:
            await self._ask(host, host.false_start, name, kind)
        if host.habit == "asks_two_at_once":
            both = (self._resolve(host, askers, name, kind) for askers in (host.askers, host.other_askers))
            return (await asyncio.gather(*both))[0]
        found = await self._resolve(host, host.askers, name, kind)
        if host.habit == "asks_again_elsewhere" and found.aliases:
            await self._resolve(host, host.other_askers, b"".join(found.aliases[0]), kind)
        return found

    async def _resolve(self, host: Host, askers: Sequence[str], name: bytes, kind: int) -> _Resolution:
        aliases: list[Alias] = []
        for asker in askers:
            response = await self._look_up(host, asker, name, kind)
            if response is None or host.role == "quitter":
                break
            if (answer := messages.first_answer(response)) is None:
                return _Resolution(response.rcode, aliases, other=None if aliases else response)
            if not isinstance(answer, Alias):
                return _Resolution(NOERROR, aliases, [answer])
            aliases.append(answer)
            name = b"".join(answer)
        return _Resolution()

    async def _look_up(self, host: Host, asker: str, name: bytes, kind: int) -> Message | None:
        """One name, as the host's traits let it."""
        if "minimises" in host.traits and read_question_name(name.lower()):
            for labels_left_out in range(DEPTH, 0, -1):
                await self._ask(host, asker, name[2 * labels_left_out :], A)
        response = await self._ask(host, asker, name, kind)
        if response and response.is_referral:
            return await self._ask(host, "::1", name, kind) if "reaches_ipv6" in host.traits else None
        if response and response.flags & TC:
            return await self._ask(host, asker, name, kind, tcp=True) if "tcp_fallback" in host.traits else None
        return response

    async def _ask(self, host: Host, source: str, name: bytes, kind: int, tcp: bool = False) -> Message | None:
        features = features_of(source)
        subnet = host.address if features["client_subnet"] else "127.0.0.1" if host.habit == "adds_subnet" else None
        if features["mixed_case"]:
            name = name[: 1 + name[0]].upper() + name[1 + name[0] :]
        query = messages.query(name, kind, features["cookie"], subnet, features["dnssec_ok"])
        server = Endpoint(PROBE_SERVER_IPV6, self._upstream.port) if ":" in source else self._upstream
        for _ in range(_TRIES):
            with contextlib.suppress(OSError, EOFError):
                async with asyncio.timeout(_TIMEOUT):
                    wire = await (_over_tcp if tcp else self._over_udp)(query, source, server)
                if tcp or not self._network.loses():
                    return Message(wire)
        return None

    async def _over_udp(self, query: bytes, source: str, server: Endpoint) -> bytes:
        if source not in WEAK_PORTS:
            return await _from_port(0, query, source, server)
        async with self._weak_turns[source]:
            self._queries[source] += 1
            return await _from_port(WEAK_PORTS[source](self._queries[source]), query, source, server)


async def _from_port(port: int, query: bytes, source: str, server: Endpoint) -> bytes:
    with socket.socket(family_of(source), socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock:
        sock.bind((source, port))
        sock.sendto(query, server)
        return await asyncio.get_running_loop().sock_recv(sock, 4096)


async def _over_tcp(query: bytes, source: str, server: Endpoint) -> bytes:
    reader, writer = await asyncio.open_connection(*server, local_addr=(source, 0))
    with contextlib.closing(writer):
        writer.write(framed(query))
        return await read_message(reader)


def _as_sent_by(host: Host, asked: Message, found: _Resolution) -> bytes:
    if found.other:
        fits = len(found.other.wire) <= host.udp_limit
        return messages.relayed(asked, found.other) if fits else asked.reply(NOERROR, TC)
    if host.role == "referrer":
        return asked.reply(NOERROR, records=_ROOT_REFERRAL, authorities=1)
    addresses = [] if host.role in ("filter", "cutter") else found.addresses * (1 + (host.habit == "doubles_address"))
    with_question = host.habit != "drops_question"
    ttl = 3600 if host.habit == "raises_ttl" else 60
    wire = messages.reply(asked, found.rcode, found.aliases, addresses, host.role == "cutter", with_question, ttl)
    if host.habit == "passes_512_bytes" and len(wire) > 512:
        return messages.reply(asked, found.rcode, [], [], cut=True, with_question=True)
    return wire[:-3] if host.role == "babbler" else wire
