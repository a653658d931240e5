"""Tells what a server lacks from what our own burst has caused, and keeps to its provider's limits.

A query that has failed is sent again with a *control* right behind it: one that the server has answered before. If the
control is answered, the failure is the query's own, and counts as a try. If not, the server is pushing back: the try
does not count, and its provider is asked more slowly. So callers get an answer, a confirmed failure, or "rate limited".
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Container, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from dns.rcode import REFUSED, SERVFAIL
from dns.rdatatype import A

from ...base.expiring import Expiring
from ...transport.client import RETRIED, Client, Failure, NoAnswerError, Query, Reply
from ...transport.pacing import Pacer, Turnstile
from ..engine.pacing import Pace, Ticket
from .slots import Slot, current_slot
from .vantage import Vantage

T = TypeVar("T")

_REMEMBERED = 50_000
_CONFIRMATIONS = 3  # of a refusal, which limits give as promptly as policies do
_MORE_WHEN_LIMITED = 2
_MOST_EXCUSED = 60  # tries that do not count; also the time-outs for which a server may shun us. Bans last a minute.
_MOST_OUT_IN_SILENCE = 6  # queries. BIND counts those that it drops, and stays silent until they are paid off.
_RRL_SECONDS = 15.0  # for which an answer may count against an equal one: BIND's window
_SYN_RESENT = 1.0  # seconds (RFC 6298)


class _Question(NamedTuple):
    address: str
    query: Query
    tcp: bool


@dataclass(slots=True)
class _Provider:
    """One provider, over one transport."""

    pace: Pace = field(default_factory=lambda: Pace(first=math.inf))
    queue: Turnstile = field(default_factory=Turnstile)
    is_suspected: bool = False  # it has failed a query that it answered at another time


@dataclass(slots=True)
class _Contact:
    """One address, over one transport. Until that is known to work or to fail, it gets one query at a time."""

    works: bool | None = None
    failures: int = 0  # before that was known
    began: float = field(default_factory=time.monotonic)
    shunned_at: float = math.inf  # since when all its controls have failed
    out: int = 0  # queries that await their answers
    quiet_since: float = math.inf  # when the first query left after its latest answer
    queue: Turnstile = field(default_factory=Turnstile)
    waiting: set[Slot] = field(default_factory=set[Slot])

    def make_room(self) -> None:
        """The domains in its queue will be a while, so others may begin."""
        while self.waiting:
            self.waiting.pop().give_up()


class _Try(NamedTuple):
    result: Reply | Failure
    is_excused: bool = False  # its control failed too, or our own network did

    @property
    def is_answered(self) -> bool:
        """Limits also show as truncation and as errors."""
        reply = self.result
        return isinstance(reply, Reply) and not reply.truncated and reply.message.rcode() not in (REFUSED, SERVFAIL)


def _kept(table: Expiring[tuple[str, bool], T], key: tuple[str, bool], make: Callable[[], T]) -> T:
    if (value := table.get(key, 0)) is None:
        table.put(key, value := make(), math.inf)
    return value


class PatientClient(Client):
    """A client whose failures are confirmed."""

    def __init__(self, blocked: Container[str], timeout: float, port: int, pacer: Pacer) -> None:
        super().__init__(blocked, timeout, port, pacer)
        self.vantage = Vantage(self)
        self._provider_names: Expiring[str, str] = Expiring(_REMEMBERED)
        self._providers: Expiring[tuple[str, bool], _Provider] = Expiring(_REMEMBERED)
        self._contacts: Expiring[tuple[str, bool], _Contact] = Expiring(_REMEMBERED)
        self._controls: Expiring[Hashable, _Question] = Expiring(_REMEMBERED)
        self._just_answered: Expiring[Hashable, bool] = Expiring(_REMEMBERED)
        self._unanswered: Expiring[_Question, bool] = Expiring(_REMEMBERED)

    def assign(self, address: str, provider: str) -> None:
        """Addresses of one provider may share a limit. The first word stands, since vanity names differ by domain."""
        if not self._provider_names.get(address, 0):
            self._provider_names.put(address, provider, math.inf)

    def is_limited(self, address: str) -> bool:
        """Over UDP."""
        return _kept(self._providers, (self._provider_name(address), False), _Provider).pace.is_limited

    def _provider_name(self, address: str) -> str:
        return self._provider_names.get(address, 0) or address

    async def udp(self, address: str, query: Query, tries: int = 1) -> Reply:
        return await self._confirmed(address, query, tries, tcp=False)

    async def tcp(self, address: str, query: Query, tries: int = 1) -> Reply:
        return await self._confirmed(address, query, tries, tcp=True)

    async def _confirmed(self, address: str, query: Query, tries: int, tcp: bool) -> Reply:
        self.vet(address)
        contact = _kept(self._contacts, (address, tcp), _Contact)
        counted = excused = 0
        while True:
            if counted and counted >= tries - 1:
                query = query._replace(hurried=False)
            provider = _kept(self._providers, (self._provider_name(address), tcp), _Provider)
            tried = await self._try_in_turn(_Question(address, query, tcp), contact, provider)
            counted, excused = counted + (not tried.is_excused), excused + tried.is_excused
            if tried.is_answered or counted >= self._needed(tried, tries, tcp, contact, provider):
                if isinstance(tried.result, Failure):
                    raise NoAnswerError(tried.result)
                return tried.result._replace(is_retry=True) if counted + excused > 1 else tried.result
            if excused >= _MOST_EXCUSED or time.monotonic() - contact.shunned_at > _MOST_EXCUSED * self.timeout:
                self.counts["rate_limited"] += 1
                raise NoAnswerError(Failure.LIMITED)
            if tried.result not in RETRIED:
                await asyncio.sleep(self.timeout * min(1, (counted + excused) / 4))

    def _needed(self, tried: _Try, tries: int, tcp: bool, contact: _Contact, provider: _Provider) -> float:
        """The counted tries that confirm this failure."""
        is_silent = tried.result in RETRIED
        if tried.is_excused or (contact.works is None and not is_silent):
            return math.inf
        if contact.works is False and (tcp or not is_silent):
            needed = 2 if tcp and not is_silent else 1
        else:
            needed = tries if is_silent else _CONFIRMATIONS
        return needed + _MORE_WHEN_LIMITED * provider.pace.is_limited

    async def _try_in_turn(self, asked: _Question, contact: _Contact, provider: _Provider) -> _Try:
        await self.vantage.wait_out_outage(asked.address)
        contact.waiting.add(slot := current_slot.get())
        if provider.pace.rate < math.inf or (contact.works is None and contact.failures):
            contact.make_room()
        with await contact.queue.enter(slot.position):
            ticket = await self._turn(asked.address, contact, provider, slot.position)
            contact.waiting.discard(slot)
            if contact.works is None:
                return await self._first_contact(asked, contact, provider, ticket)
        return await self._try(asked, contact, provider, ticket)

    async def _turn(self, address: str, contact: _Contact, provider: _Provider, priority: int) -> Ticket:
        while self._has_fallen_silent(address, contact):
            contact.make_room()
            await asyncio.sleep(self.timeout / 20)
        with await provider.queue.enter(priority) if provider.pace.rate < math.inf else contextlib.nullcontext():
            if (wait := provider.pace.due - time.monotonic()) > 0:
                contact.make_room()
                await asyncio.sleep(wait)
            await self.pacer.turn(address, priority)
            return provider.pace.take(time.monotonic())

    def _has_fallen_silent(self, address: str, contact: _Contact) -> bool:
        """This shows long before any query has timed out."""
        if contact.out < _MOST_OUT_IN_SILENCE or not contact.works:
            return False
        return self.patience(address) < time.monotonic() - contact.quiet_since < _MOST_EXCUSED * self.timeout

    async def _first_contact(self, asked: _Question, contact: _Contact, provider: _Provider, ticket: Ticket) -> _Try:
        """Nothing else goes to the address meanwhile, so these failures are calm ones."""
        tried = await self._try(asked, contact, provider, ticket)
        if contact.works is None:
            contact.make_room()
            contact.failures += not tried.is_excused
            if contact.failures >= _CONFIRMATIONS and time.monotonic() - contact.began > self.timeout:
                contact.works = False
            elif tried.result not in RETRIED:
                await asyncio.sleep(self.timeout / 4)
        return tried

    async def _try(self, asked: _Question, contact: _Contact, provider: _Provider, ticket: Ticket) -> _Try:
        """One try, with a control if the query has failed before. The provider's pace learns from it."""
        outages, is_pushed_back = self.vantage.outages, None
        key = asked._replace(query=asked.query._replace(hurried=False)) if asked.query.hurried else asked
        is_repeat = bool(self._unanswered.get(key, ticket.sent_at))
        control = self._control_for(key) if is_repeat and contact.works is not False else None
        # A query that has been answered before is its own control.
        controlled = (
            asyncio.create_task(self._send_behind(control, provider.pace)) if control and control != key else None
        )
        # Response rate limiting counts equal responses. To ask more slowly about other names would not help.
        subject = (self._provider_name(asked.address), asked.tcp, asked.query.name, asked.query.kind)
        try:
            tried = await self._send(asked)
            if isinstance(tried.result, Reply) and tried.is_answered:
                is_pushed_back = asked.tcp and self._was_resent(asked.address, tried.result)
                provider.is_suspected |= is_repeat or is_pushed_back
                contact.works, contact.shunned_at = True, math.inf
                self._remember(key)
                self._just_answered.put(subject, True, time.monotonic() + _RRL_SECONDS)
                return _Try(tried.result._replace(is_retry=True)) if is_pushed_back else tried
            if self._is_final(asked.address, tried):
                raise NoAnswerError(Failure(tried.result))
            current_slot.get().give_up()
            self._unanswered.put(key, True, time.monotonic() + _MOST_EXCUSED * self.timeout)
            control_failed = bool(control) and not (controlled and (await controlled).is_answered)
            if tried.result in RETRIED and (control_failed or not (control or asked.query.hurried)):
                await self.vantage.wait_for_proof(asked.address)
            if self.vantage.outages != outages:
                return _Try(tried.result, is_excused=True)
            if control_failed:
                provider.is_suspected = is_pushed_back = True
                contact.shunned_at = min(contact.shunned_at, time.monotonic())
            elif control:
                contact.shunned_at = math.inf
            elif contact.works and (provider.pace.is_limited if asked.query.hurried else provider.is_suspected):
                is_pushed_back = True
            if not asked.tcp and self._just_answered.get(subject, ticket.sent_at):
                is_pushed_back = None
            return _Try(tried.result, control_failed)
        finally:
            if controlled:
                controlled.cancel()
            if is_pushed_back:
                self.counts["pushed_back"] += 1
            provider.pace.note(ticket, is_pushed_back, time.monotonic())

    async def _send(self, asked: _Question) -> _Try:
        contact, sent_at = _kept(self._contacts, (asked.address, asked.tcp), _Contact), time.monotonic()
        contact.out, contact.quiet_since = contact.out + 1, min(contact.quiet_since, sent_at)
        try:
            reply = await self.try_once(*asked)
        except NoAnswerError as error:
            return _Try(error.failure)
        finally:
            contact.out -= 1
        contact.quiet_since = math.inf
        if not asked.tcp:
            self.vantage.answered(asked.address, asked.query, sent_at)
        return _Try(reply)

    async def _send_behind(self, control: _Question, pace: Pace) -> _Try:
        """It jumps the queues, but keeps to the rates."""
        pace.note(pace.take(now := time.monotonic()), None, now)
        await self.pacer.turn(control.address, -1)
        return await self._send(control)

    def _is_final(self, address: str, tried: _Try) -> bool:
        """Whether it failed in a way that no limit causes."""
        is_out_of_reach = tried.result is Failure.NO_ROUTE and not self.reaches(address)
        return is_out_of_reach or tried.result in (Failure.GARBLED, Failure.BLOCKED)

    def _was_resent(self, address: str, reply: Reply) -> bool:
        """The kernel hides a dropped connection request, by sending it again."""
        return reply.seconds > _SYN_RESENT + (self.round_trip(address) or 0)

    def _keys_of(self, asked: _Question) -> list[Hashable]:
        """What a control may have in common with the query, the likeliest to share its limit first."""
        address, query, tcp = asked
        network = address.rpartition(".")[0] or ":".join(address.split(":")[:3])
        return [
            (key, tcp) for key in ((address, query.zone, query.kind), address, self._provider_name(address), network)
        ]

    def _remember(self, answered: _Question) -> None:
        self._unanswered.discard(answered)
        nearest, *others = self._keys_of(answered)
        self._controls.put(nearest, answered, math.inf)
        for key in others:
            # An A query might come between the two of a double query, so it serves only where there is no other.
            if answered.query.kind != A or answered.tcp or not self._controls.get(key, 0):
                self._controls.put(key, answered, math.inf)

    def _control_for(self, asked: _Question) -> _Question | None:
        controls = (self._controls.get(key, 0) for key in (*self._keys_of(asked), (asked.address, False)))
        return next(filter(None, controls), None)
