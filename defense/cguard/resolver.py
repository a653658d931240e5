"""The side of the resolver that faces clients: who may ask what, and how much work that may cause."""

import asyncio
import ipaddress
import logging
from collections import Counter
from collections.abc import Sequence

import dns.flags
import dns.message
import dns.name
import dns.rdataclass
from dns.rdatatype import ANY, OPT, TXT, RdataType

from ...base.expiring import Expiring
from ...protocol.addresses import Network
from ...protocol.responses import name_from_wire
from ...protocol.wire import REFUSED, SILENCE, Message
from ...recursion.iterator import IterativeFinder
from ...recursion.joined import Joined
from ...recursion.steps import ResolutionError
from .answers import FAILED, ResponseBody, rendered
from .dpar import DparCheck

log = logging.getLogger(__name__)

MAX_WAITING = 1000
DEADLINE = 10
_RD = int(dns.flags.RD)
_IN = int(dns.rdataclass.IN)
_FIRST_META_TYPE = 128  # RFC 6895 section 3.1
_ENTRY_BYTES = 400  # that a ready answer weighs, beyond its records
_READY_SECONDS = 1  # within which a TTL cannot be seen to age

# The name, the type and the DO bit. A plain tuple, since every cache hit builds one.
Question = tuple[bytes, int, bool]


class Resolver:
    """Answers clients: at once where it can, and else through the iterator."""

    def __init__(self, iterator: IterativeFinder, allowed: Sequence[Network]) -> None:
        self.outcomes: Counter[str] = Counter()
        self.waiting = 0
        self.dpar: DparCheck | None = None
        self._iterator, self._allowed = iterator, allowed
        self._clients: Expiring[bytes, bool] = Expiring(10_000)
        self._ready: Expiring[Question, ResponseBody] = Expiring(4 << 20)
        self._resolving: Joined[ResponseBody] = Joined()

    def at_once(self, query: Message, address: bytes, tcp: bool) -> bytes | None:
        """The reply, which is empty for silence. None obliges the caller to await `resolve`."""
        rcode = query.screen()
        if self.dpar and rcode != SILENCE and (stopped := self.dpar.stop(query, rcode, address, tcp)):
            self.outcomes[stopped.outcome] += 1
            return stopped.reply
        if rcode:
            self.outcomes["ignored" if rcode == SILENCE else "rejected"] += 1
            return b"" if rcode == SILENCE else query.reply(rcode)
        kind = query.qtype
        is_meta = kind == OPT or _FIRST_META_TYPE <= kind < ANY
        # Without RD, a client could only be looking at what others have asked.
        if not (self._allows(address) and query.flags & _RD) or query.qclass != _IN or is_meta:
            self.outcomes["refused"] += 1
            return query.reply(REFUSED, options=self._cookie_for(query, address))
        if answer := self._ready.get((query.name, kind, query.dnssec_ok), self._iterator.cache.clock()):
            return self._sent(answer, query, address, tcp)
        if self.waiting >= MAX_WAITING:
            self.outcomes["overloaded"] += 1
            return FAILED.to(query, tcp, self._cookie_for(query, address))
        self.waiting += 1
        return None

    async def resolve(self, query: Message, address: bytes, tcp: bool) -> bytes:
        """The reply to a query that `at_once` left open."""
        question = (query.name, query.qtype, query.dnssec_ok)
        try:
            answer = await self._resolving.run(question, lambda: self._answer(question))
            return self._sent(answer, query, address, tcp)
        finally:
            self.waiting -= 1

    async def own_txt(self, name: dns.name.Name) -> dns.message.Message:
        """The response that a client would get, for the resolver's own look-up of a DPAR record."""
        query = Message(dns.message.make_query(name, TXT).to_wire())
        return dns.message.from_wire((await self._answer((query.name, TXT, False))).to(query, tcp=True))

    async def _answer(self, question: Question) -> ResponseBody:
        wire_name, qtype, dnssec_ok = question
        name, kind = name_from_wire(wire_name), RdataType.make(qtype)
        try:
            async with asyncio.timeout(DEADLINE):
                steps = await self._iterator.resolve(name, kind)
            answer, ttl = rendered(name, kind, steps, dnssec_ok), min(step.ttl for step in steps)
        except Exception as error:  # whatever a server sends, the client gets a reply
            if not isinstance(error, ResolutionError | TimeoutError):
                log.error("%s: unexpected error: %r", name, error)
            answer, ttl = FAILED, _READY_SECONDS  # RFC 9520 section 3.2
        until = self._iterator.cache.clock() + min(ttl, _READY_SECONDS)
        self._ready.put(question, answer, until, _ENTRY_BYTES + len(answer.records))
        return answer

    def _sent(self, answer: ResponseBody, query: Message, address: bytes, tcp: bool) -> bytes:
        self.outcomes["failed" if answer is FAILED else "answered"] += 1
        return answer.to(query, tcp, self._cookie_for(query, address))

    def _cookie_for(self, query: Message, address: bytes) -> bytes:
        return self.dpar.cookie_for(query, address) if self.dpar else b""

    def _allows(self, address: bytes) -> bool:
        allowed = self._clients.get(address, 0)
        if allowed is None:
            client = ipaddress.ip_address(address)
            allowed = any(client in network for network in self._allowed) if self._allowed else client.is_loopback
            self._clients.put(address, allowed, 1)
        return allowed
