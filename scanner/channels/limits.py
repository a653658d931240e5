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
from typing import NamedTuple, TypeGuard, TypeVar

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
_MORE_WHEN_SUSPECTED = 2
_SUSPECTED_SECONDS = 60.0
_MOST_EXCUSED = 60  # tries that do not count; also the time-outs for which a server may shun us. Bans last a minute.
_MOST_OUT_IN_SILENCE = 6  # queries. BIND counts those that it drops, and stays silent until they are paid off.
_RRL_SECONDS = 15.0  # for which an answer may count against an equal one: BIND's window
_SOON = 0.02  # seconds
_SYN_RESENT = 1.0  # seconds (RFC 6298)


class _Question(NamedTuple):
    address: str
    query: Query
    tcp: bool

    @property
    def unhurried(self) -> "_Question":
        return self._replace(query=self.query._replace(hurried=False)) if self.query.hurried else self


@dataclass(slots=True)
class _Provider:
    """One provider, over one transport."""

    pace: Pace = field(default_factory=lambda: Pace(first=math.inf))
    queue: Turnstile = field(default_factory=Turnstile)


@dataclass(slots=True)
class _Contact:
    """One address, over one transport. Until that is known to work or to fail, it gets one query at a time."""

    works: bool | None = None
    failures: int = 0  # before that was known
    began: float = math.inf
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
    control_failed: bool | None = None  # None without a control
    met_outage: bool = False  # of our own network

    @property
    def is_excused(self) -> bool:
        return bool(self.control_failed) or self.met_outage


def _is_answer(result: Reply | Failure) -> TypeGuard[Reply]:
    """Limits also show as truncation and as errors."""
    return isinstance(result, Reply) and not result.truncated and result.message.rcode() not in (REFUSED, SERVFAIL)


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
        self._suspected: Expiring[str, bool] = Expiring(_REMEMBERED)
        self._unanswered: Expiring[_Question, bool] = Expiring(_REMEMBERED)

    def assign(self, address: str, provider: str) -> None:
        """Addresses of one provider may share a limit. The first word stands, since vanity names differ by domain."""
        if not self._provider_names.get(address, 0):
            self._provider_names.put(address, provider, math.inf)

    def is_suspected(self, address: str) -> bool:
        """Whether its provider has lately failed a query that it answered at another time, over either transport."""
        return bool(self._suspected.get(self._provider_name(address), time.monotonic()))

    def _suspect(self, address: str) -> None:
        self._suspected.put(self._provider_name(address), True, time.monotonic() + _SUSPECTED_SECONDS)

    def _provider_name(self, address: str) -> str:
        return self._provider_names.get(address, 0) or address

    async def udp(self, address: str, query: Query, tries: int = 1) -> Reply:
        return await self._confirmed(address, query, tries, tcp=False)

    async def tcp(self, address: str, query: Query, tries: int = 1) -> Reply:
        return await self._confirmed(address, query, tries, tcp=True)

    async def _confirmed(self, address: str, query: Query, tries: int, tcp: bool) -> Reply:
        self.vet(address)
        contact = _kept(self._contacts, (address, tcp), _Contact)
        attempts = counted = excused = 0
        while True:
            if counted and counted >= tries - 1:
                query = query._replace(hurried=False)
            provider = _kept(self._providers, (self._provider_name(address), tcp), _Provider)
            tried = await self._try_in_turn(asked := _Question(address, query, tcp), contact, provider)
            attempts, excused = attempts + 1, excused + tried.is_excused
            counted = max(0, counted - 1) if tried.is_excused else counted + 1
            if _is_answer(tried.result) or counted >= self._needed(asked, tried, tries, contact):
                if isinstance(tried.result, Failure):
                    raise NoAnswerError(tried.result)
                return tried.result._replace(is_retry=True) if attempts > 1 else tried.result
            is_shunned = tried.is_excused and time.monotonic() - contact.shunned_at > _MOST_EXCUSED * self.timeout
            if excused >= _MOST_EXCUSED or is_shunned:
                self.counts["rate_limited"] += 1
                raise NoAnswerError(Failure.LIMITED)
            if tried.is_excused or tried.result not in RETRIED:
                await asyncio.sleep(self.timeout * min(1, attempts / 4))

    def _needed(self, asked: _Question, tried: _Try, tries: int, contact: _Contact) -> float:
        """The counted tries that confirm this failure."""
        is_silent = tried.result in RETRIED
        if tried.is_excused or (contact.works is None and not is_silent):
            return math.inf
        if contact.works is False and (asked.tcp or not is_silent):
            needed = 2 if asked.tcp and not is_silent else 1
        else:
            needed = tries if is_silent else _CONFIRMATIONS
        return needed + _MORE_WHEN_SUSPECTED * self.is_suspected(asked.address)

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
        contact.began = min(contact.began, ticket.sent_at)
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
        """One try. The provider's pace learns from it."""
        is_pushed_back = None
        try:
            tried = await self._controlled(asked, contact)
            is_pushed_back = self._is_pushed_back(asked, tried, contact)
            return tried
        finally:
            if is_pushed_back:
                self.counts["pushed_back"] += 1
            provider.pace.note(ticket, is_pushed_back, time.monotonic())

    async def _controlled(self, asked: _Question, contact: _Contact) -> _Try:
        """Sends the query, and a control if the query has failed before or the address is new."""
        outages, key = self.vantage.outages, asked.unhurried
        is_repeat = bool(self._unanswered.get(key, time.monotonic()))
        is_in_doubt = is_repeat and (contact.works or self.is_suspected(asked.address))
        control = self._control_for(key, contact) if is_in_doubt or contact.works is None else None
        if control and control != key:
            tried = await self._send_with_control(asked, control)
        else:  # a query that has been answered before is its own control
            tried = _Try(await self._send(asked), control_failed=True if control else None)
        if _is_answer(tried.result):
            if is_repeat:
                self._suspect(asked.address)
            contact.works, contact.shunned_at = True, math.inf
            self._remember(key)
            return _Try(tried.result)
        if isinstance(tried.result, Failure) and self._is_final(asked.address, tried.result):
            raise NoAnswerError(tried.result)
        current_slot.get().give_up()
        self._unanswered.put(key, True, time.monotonic() + _MOST_EXCUSED * self.timeout)
        if tried.result in RETRIED and (tried.control_failed or not (control or asked.query.hurried)):
            await self.vantage.wait_for_proof(asked.address)
        if self.vantage.outages != outages:
            return _Try(tried.result, met_outage=True)
        if tried.control_failed:
            self._suspect(asked.address)
            contact.shunned_at = min(contact.shunned_at, time.monotonic())
        elif control:
            contact.shunned_at = math.inf
        return tried

    def _is_pushed_back(self, asked: _Question, tried: _Try, contact: _Contact) -> bool | None:
        """None where the try says nothing about how fast the provider may be asked."""
        subject, now = (self._provider_name(asked.address), asked.query.name, asked.query.kind), time.monotonic()
        # Response rate limiting counts equal responses. To ask more slowly about other names would not help.
        is_about_the_same = not asked.tcp and self._just_answered.get(subject, now)
        if is_about_the_same or _is_answer(tried.result):
            self._just_answered.put(subject, True, now + _RRL_SECONDS)
        if _is_answer(tried.result):
            return tried.result.is_retry
        if tried.met_outage or is_about_the_same:
            return None
        if tried.control_failed is not None:
            return tried.control_failed or None
        return (contact.works and not asked.query.hurried and self.is_suspected(asked.address)) or None

    async def _send_with_control(self, asked: _Question, control: _Question) -> _Try:
        """The control must not overtake the query, nor come so late that the limit has room again."""
        sending = asyncio.create_task(self._send(asked))
        try:
            await asyncio.wait([sending], timeout=_SOON + 3 * (self.round_trip(asked.address) or 0))
            if sending.done() and _is_answer(sending.result()):
                return _Try(sending.result())
            await self.pacer.turn(control.address, priority=-1)
            checking = asyncio.create_task(self._send(control))
            try:
                result = await sending
                return _Try(result) if _is_answer(result) else _Try(result, not _is_answer(await checking))
            finally:
                checking.cancel()
        finally:
            sending.cancel()

    async def _send(self, asked: _Question) -> Reply | Failure:
        contact, sent_at = _kept(self._contacts, (asked.address, asked.tcp), _Contact), time.monotonic()
        contact.out, contact.quiet_since = contact.out + 1, min(contact.quiet_since, sent_at)
        try:
            reply = await self.try_once(*asked)
        except NoAnswerError as error:
            return error.failure
        finally:
            contact.out -= 1
        contact.quiet_since = math.inf
        if asked.tcp:  # the kernel hides a dropped connection request, by sending it again
            return reply._replace(is_retry=reply.seconds > _SYN_RESENT + (self.round_trip(asked.address) or 0))
        self.vantage.answered(asked.address, asked.query, sent_at)
        return reply

    def _is_final(self, address: str, failure: Failure) -> bool:
        """Whether no limit causes it."""
        return failure in (Failure.GARBLED, Failure.BLOCKED) or (
            failure is Failure.NO_ROUTE and not self.reaches(address)
        )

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

    def _control_for(self, asked: _Question, contact: _Contact) -> _Question | None:
        """Where TCP is yet to be seen, UDP shows at least that we are not banned."""
        keys = [*self._keys_of(asked), *[(asked.address, False)] * (contact.works is None)]
        return next(filter(None, (self._controls.get(key, 0) for key in keys)), None)
