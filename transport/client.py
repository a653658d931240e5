"""Asks one server one question, over UDP, TCP or TLS. Every query of `channels` and `cguard` leaves through here."""

import asyncio
import contextlib
import errno
import functools
import os
import socket
import ssl
import struct
import time
from collections import Counter
from collections.abc import Callable, Container
from enum import StrEnum
from typing import NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.opcode
import dns.rcode
from dns.rdatatype import OPT, RdataType

from ..base.expiring import Expiring
from ..protocol.addresses import Endpoint, family_of
from ..protocol.channels import RATE_LIMITED
from ..protocol.responses import read_response
from ..protocol.wire import EDNS_SIZE, TC, Message
from .pacing import Pacer
from .readiness import READABLE, WRITABLE, readiness
from .streams import framed, read_message

TLS_PORT = 853
_LONGEST = 65535 + 2
_OPCODE = 0x7800
_DATAGRAMS, _STREAM = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, socket.SOCK_STREAM | socket.SOCK_NONBLOCK
_HURRIED_TRIPS, _HURRIED_LEAST, _HURRIED_UNKNOWN = 4, 0.3, 0.6  # round trips; seconds; seconds for a new server
_REJECTS_EDNS = (dns.rcode.FORMERR, dns.rcode.NOTIMP)


class Failure(StrEnum):
    """Why a server gave no answer, in the words that are stored and shown."""

    SILENT = "timed out"
    REFUSED = "connection refused"
    RESET = "connection reset"
    CLOSED = "closed without an answer"
    GARBLED = "malformed answer"
    HANDSHAKE = "TLS handshake failed"
    NO_ROUTE = "no route"
    BLOCKED = "blocked address"
    LOCAL = "local error"
    TRUNCATED = "truncated, and no TCP"
    LIMITED = RATE_LIMITED


RETRIED = (Failure.SILENT, Failure.LOCAL, Failure.NO_ROUTE)  # no word from the server itself
_FAILURES = {
    errno.ECONNREFUSED: Failure.REFUSED,
    errno.ECONNRESET: Failure.RESET,
    errno.EPIPE: Failure.RESET,
    errno.ETIMEDOUT: Failure.SILENT,
    errno.ENETUNREACH: Failure.NO_ROUTE,
    errno.EHOSTUNREACH: Failure.NO_ROUTE,
    errno.EAFNOSUPPORT: Failure.NO_ROUTE,
    errno.EADDRNOTAVAIL: Failure.NO_ROUTE,
}


class NoAnswerError(Exception):
    """Every try at a server failed."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure)
        self.failure = failure


class Query(NamedTuple):
    """A question, with the flags and the EDNS to ask it with."""

    name: dns.name.Name
    kind: RdataType
    flags: int = 0
    edns: bool = True
    dnssec: bool = False
    options: bytes = b""
    zone: dns.name.Name | None = None  # that the server is asked about; it is not sent
    hurried: bool = False  # some servers drop this kind of question, so only the last of several tries waits long

    def to_wire(self, query_id: int) -> bytes:
        # By hand, because dnspython takes longer to write a query than the kernel takes to send it.
        wire = struct.pack("!6H", query_id, self.flags, 1, 0, 0, self.edns) + (self.name.to_wire() or b"")
        wire += struct.pack("!2H", self.kind, 1)
        if self.edns:
            wire += struct.pack("!x2HIH", OPT, EDNS_SIZE, self.dnssec << 15, len(self.options)) + self.options
        return wire


class Response(NamedTuple):
    """A server's response, with its bytes after the ID, and its round-trip time."""

    message: dns.message.Message
    content: bytes
    seconds: float
    edns: bool = True  # whether the query that it answers had EDNS
    is_retry: bool = False  # an earlier try came to nothing; only `channels measure` notes that

    @property
    def size(self) -> int:
        return 2 + len(self.content)

    @property
    def truncated(self) -> bool:
        return bool(int(self.message.flags) & TC)


def parsed(wire: bytes) -> dns.message.Message | None:
    """The message, read-only and with ID 0; None if malformed. Cached, since servers say the same again and again."""
    return (_recently_parsed if len(wire) <= EDNS_SIZE else read_response)(bytes(2) + wire[2:])


_recently_parsed = functools.lru_cache(512)(read_response)


def _salvaged(wire: bytes, query: Query) -> dns.message.Message | None:
    """A reply to a plain query cannot be asked for more plainly, so a damaged additional section is passed over."""
    return parsed(wire) or (None if query.edns else parsed(wire[:10] + bytes(2) + wire[12:]))


def _same_question(asked: Message, received: Message) -> bool:
    if not received.is_response or received.flags & _OPCODE:
        return False
    if not received.name:  # old servers leave the question out of an error
        return received.rcode in (dns.rcode.FORMERR, dns.rcode.NOTIMP, dns.rcode.REFUSED)
    return (received.name, received.qtype, received.qclass) == (asked.name, asked.qtype, asked.qclass)


def _failure(error: BaseException) -> Failure:
    if isinstance(error, TimeoutError):
        return Failure.SILENT
    if isinstance(error, EOFError):
        return Failure.CLOSED
    if isinstance(error, ssl.SSLError):
        return Failure.HANDSHAKE
    if isinstance(error, ConnectionResetError):
        return Failure.RESET
    return _FAILURES.get(getattr(error, "errno", 0), Failure.LOCAL)


class Client:
    """Asks servers, and counts what goes wrong. Each UDP query has a socket of its own, and so a random port."""

    def __init__(
        self, blocked: Container[str] = (), timeout: float = 2, port: int = 53, pacer: Pacer | None = None
    ) -> None:
        self.timeout, self.port = timeout, port
        self.counts: Counter[str] = Counter()
        self.working: set[object] = set()  # the address families that an answer has come over, and "tcp"
        self.on_mismatch: Callable[[str, Query, bytes], None] = lambda *_: None
        self.pacer = pacer or Pacer()
        self.set_blocklist(blocked)
        self._round_trips: Expiring[str, float] = Expiring(20_000)
        self._own_tries: Expiring[tuple[str, int, bytes], bool] = Expiring(10_000)

    def set_blocklist(self, blocked: Container[str]) -> None:
        """It binds every query that has not yet left, also one that is waiting for its turn."""
        self._is_blocked = functools.lru_cache(4096)(blocked.__contains__)

    def new_id(self) -> int:
        return int.from_bytes(os.urandom(2))

    def udp_socket(self, address: str) -> socket.socket:
        return socket.socket(family_of(address), _DATAGRAMS)

    def vet(self, address: str) -> None:
        """Raises NoAnswerError if the address is blocked."""
        if self._is_blocked(address):
            self.counts["blocked"] += 1
            raise NoAnswerError(Failure.BLOCKED)

    async def udp(self, address: str, query: Query, tries: int = 1) -> Response:
        """The reply over UDP, which may be truncated."""
        self.vet(address)
        failure = Failure.SILENT
        for attempt in range(tries):
            if attempt and attempt == tries - 1:
                query = query._replace(hurried=False)
            await self.pacer.turn(address)
            try:
                return await self.try_once(address, query, tcp=False)
            except NoAnswerError as error:
                failure = error.failure
            if failure not in RETRIED or (failure is Failure.NO_ROUTE and not self.reaches(address)):
                break
        raise NoAnswerError(failure)

    async def try_once(self, address: str, query: Query, tcp: bool, tls: bool = False) -> Response:
        """Sends at once; the caller has waited for its turn."""
        self.vet(address)
        self.counts["tls_queries" if tls else "tcp_queries" if tcp else "udp_queries"] += 1
        if tcp:
            return await self.over_stream(Endpoint(address, TLS_PORT if tls else self.port), query, tls)
        try:
            return await self._udp_once(address, query)
        except OSError as error:
            raise NoAnswerError(await self._noted(address, error)) from None

    async def _udp_once(self, address: str, query: Query) -> Response:
        asked, ready, began = Message(query.to_wire(self.new_id())), readiness().of, time.monotonic()
        self._own_tries.put((address, asked.id, asked.name), True, began + 60)
        deadline = began + (self.patience(address) if query.hurried else self.timeout)
        with self.udp_socket(address) as sock:
            sock.connect((address, self.port))
            sock.send(asked.wire)
            while True:
                await ready(sock, READABLE, deadline)
                try:
                    received, now = Message(sock.recv(_LONGEST)), time.monotonic()
                except BlockingIOError:  # its checksum was wrong
                    continue
                is_damaged = received.id == asked.id and received.is_response and not received.name
                if not (_same_question(asked, received) or is_damaged):
                    self.counts["stray"] += 1
                elif received.id != asked.id:
                    self._mismatched(address, query, received, now)
                else:
                    break
                if now > deadline:  # a flood keeps the socket readable
                    raise TimeoutError
        reply = self._read(asked, received, query, now - began)
        self.working.add(family_of(address))
        self._round_trips.put(address, reply.seconds, now + 600)
        return reply

    def _read(self, asked: Message, received: Message, query: Query, seconds: float) -> Response:
        message = received.id == asked.id and _same_question(asked, received) and _salvaged(received.wire, query)
        if not message:
            self.counts["garbled"] += 1
            raise NoAnswerError(Failure.GARBLED)
        return Response(message, received.wire[2:], seconds, query.edns)

    def round_trip(self, address: str) -> float | None:
        """Of the server's latest answer over UDP, if that was lately."""
        return self._round_trips.get(address, time.monotonic())

    def patience(self, address: str) -> float:
        """After how long an answer is overdue."""
        seconds = self.round_trip(address)
        return min(self.timeout, _HURRIED_UNKNOWN if seconds is None else max(_HURRIED_LEAST, _HURRIED_TRIPS * seconds))

    def _mismatched(self, address: str, query: Query, received: Message, now: float) -> None:
        if self._own_tries.get((address, received.id, received.name), now):
            self.counts["late"] += 1
        else:
            self.counts["mismatched"] += 1
            self.on_mismatch(address, query, received.wire)

    async def tcp(self, address: str, query: Query, tries: int = 1) -> Response:
        return await self._connected(address, query, tries, tls=False)

    async def tls(self, address: str, query: Query, tries: int = 1) -> Response:
        return await self._connected(address, query, tries, tls=True)

    async def _connected(self, address: str, query: Query, tries: int, tls: bool) -> Response:
        self.vet(address)
        failures: list[Failure] = []
        for _ in range(tries):
            await self.pacer.turn(address)
            try:
                return await self.try_once(address, query, True, tls)
            except NoAnswerError as error:
                failures.append(error.failure)
            # A busy server may turn one connection away. Twice is its policy.
            if failures[-1] is not Failure.SILENT and failures.count(failures[-1]) == 2:
                break
        raise NoAnswerError(failures[-1])

    async def over_stream(self, server: Endpoint, query: Query, tls: bool = False) -> Response:
        """The reply to one try over TCP or TLS. Unpaced and unvetted: for a server that the user named."""
        asked, began = Message(query.to_wire(self.new_id())), time.monotonic()
        try:
            exchange = self._over_tls if tls else self._over_tcp
            received = Message(await exchange(server, asked.wire, began + self.timeout * (3 if tls else 2)))
        except (OSError, EOFError) as error:
            raise NoAnswerError(await self._noted(server.address, error)) from None
        reply = self._read(asked, received, query, time.monotonic() - began)
        self.working.add("tcp")
        return reply

    async def _over_tcp(self, server: Endpoint, query: bytes, deadline: float) -> bytes:
        ready, unsent, received = readiness().of, framed(query), b""
        with socket.socket(server.family, _STREAM) as sock:
            if (error := sock.connect_ex(server)) not in (0, errno.EINPROGRESS):
                raise OSError(error, os.strerror(error))
            while unsent:
                try:
                    unsent = unsent[sock.send(unsent) :]
                except BlockingIOError:
                    await ready(sock, WRITABLE, deadline)
            while len(received) < 2 + int.from_bytes(received[:2]):
                await ready(sock, READABLE, deadline)
                if not (more := sock.recv(_LONGEST)):
                    raise EOFError
                received += more
        return received[2 : 2 + int.from_bytes(received[:2])]

    async def _over_tls(self, server: Endpoint, query: bytes, deadline: float) -> bytes:
        async with asyncio.timeout_at(deadline):
            reader, writer = await asyncio.open_connection(*server, ssl=_opportunistic_tls())
            with contextlib.closing(writer):
                writer.write(framed(query))
                return await read_message(reader)

    async def ask(self, address: str, query: Query, tries: int = 1, tcp: bool = False) -> Response:
        """The whole answer: without EDNS if the server rejects or garbles that, and over TCP if it is truncated."""
        try:
            reply = await (self.tcp if tcp else self.udp)(address, query, tries)
        except NoAnswerError as error:
            if not (query.edns and error.failure is Failure.GARBLED):
                raise
            reply = None
        if reply is None or (query.edns and reply.message.rcode() in _REJECTS_EDNS):
            return await self.ask(address, query._replace(edns=False), tries, tcp)
        if not reply.truncated:
            return reply
        if not tcp:
            try:
                return (await self.ask(address, query, tries, tcp=True))._replace(seconds=reply.seconds)
            except NoAnswerError as error:
                if error.failure is Failure.LIMITED:
                    raise
        raise NoAnswerError(Failure.GARBLED if tcp else Failure.TRUNCATED)

    def reaches(self, address: str) -> bool:
        """Whether any address of its family has ever answered."""
        return family_of(address) in self.working

    async def _noted(self, address: str, error: BaseException) -> Failure:
        failure = _failure(error)
        self.counts[failure.name.lower()] += 1
        if failure is Failure.LOCAL or (failure is Failure.NO_ROUTE and self.reaches(address)):
            # Our own network may be down for a moment. That must not use up all tries at once.
            await asyncio.sleep(self.timeout)
        return failure


def _opportunistic_tls() -> ssl.SSLContext:
    """Authoritative servers have no name that a certificate could prove (RFC 9539 section 4.6.3.4)."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["dot"])
    return context
