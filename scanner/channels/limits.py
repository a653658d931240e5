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
from ...transport.client import RETRIED, Client, Failure, NoAnswerError, Query, Response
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
_MOST_UNANSWERED = 6  # in a row, at full speed. BIND counts those that it drops, and waits until they are paid off.
_EQUAL_FAILURES = 2  # of one question at one provider, after which it is asked once in a time-out
_RRL_SECONDS = 15.0  # for which an answer may count against an equal one: BIND's window
_LOAD_SECONDS = 5.0  # over which an address's rate of answers is averaged
_FORGIVING_SECONDS = 1800.0  # in which the rate doubles that a ban has left, since it may have been a fault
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
    unanswered: int = 0  # queries since its latest answer
    quiet_since: float = math.inf  # when the first of those left
    asked_at: float = 0  # when the last one did
    answered_at: float = 0
    load: float = 0  # answers a second, as of then
    gap: float = 0  # between its queries, once it has banned us
    queue: Turnstile = field(default_factory=Turnstile)
    waiting: set[Slot] = field(default_factory=set[Slot])

    def answered(self, now: float) -> None:
        """A ban hides the limit from the provider's pace, which would run into it again and again."""
        if now - self.shunned_at > _RRL_SECONDS and self.unanswered >= _MOST_UNANSWERED:
            self.gap, self.answered_at = 1 / max(0.25, 0.6 * self.load), now
        elapsed = now - self.answered_at
        self.gap *= 0.5 ** (elapsed / _FORGIVING_SECONDS)
        self.load = self.load * math.exp(-elapsed / _LOAD_SECONDS) + 1 / _LOAD_SECONDS
        self.answered_at, self.unanswered, self.quiet_since, self.shunned_at = now, 0, math.inf, math.inf

    def make_room(self) -> None:
        """The domains in its queue will be a while, so others may begin."""
        while self.waiting:
            self.waiting.pop().give_up()

    async def wait_until(self, due: float) -> None:
        if (seconds := due - time.monotonic()) > 0:
            self.make_room()
            await asyncio.sleep(seconds)


class _Try(NamedTuple):
    result: Response | Failure
    control_failed: bool | None = None  # None without a control
    met_outage: bool = False  # of our own network

    @property
    def is_excused(self) -> bool:
        return bool(self.control_failed) or self.met_outage


def _is_answer(result: Response | Failure) -> TypeGuard[Response]:
    """Limits also show as truncation and as errors."""
    return isinstance(result, Response) and not result.truncated and result.message.rcode() not in (REFUSED, SERVFAIL)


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
        self._equal_failures: Expiring[str, int] = Expiring(_REMEMBERED)  # by subject, from its first answer on
        self._equal_pacer = Pacer(server_rate=1 / timeout)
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

    async def udp(self, address: str, query: Query, tries: int = 1) -> Response:
        return await self._confirmed(address, query, tries, tcp=False)

    async def tcp(self, address: str, query: Query, tries: int = 1) -> Response:
        return await self._confirmed(address, query, tries, tcp=True)

    async def _confirmed(self, address: str, query: Query, tries: int, tcp: bool) -> Response:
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
            if excused >= _MOST_EXCUSED:
                raise self._unclear()
            if tried.is_excused or tried.result not in RETRIED:
                await asyncio.sleep(self.timeout * min(1, attempts / 4))

    def _unclear(self) -> NoAnswerError:
        self.counts["rate_limited"] += 1
        return NoAnswerError(Failure.LIMITED)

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
        slot, subject = current_slot.get(), self._subject(asked)
        if contact.works is not False and (self._equal_failures.get(subject, time.monotonic()) or 0) >= _EQUAL_FAILURES:
            slot.give_up()
            await self._equal_pacer.turn(subject)
        contact.waiting.add(slot)
        if provider.pace.rate < math.inf or (contact.works is None and contact.failures):
            contact.make_room()
        with await contact.queue.enter(slot.position):
            ticket = await self._turn(asked.address, contact, provider, slot.position)
            contact.waiting.discard(slot)
            if contact.works is None:
                return await self._first_contact(asked, contact, provider, ticket)
        return await self._try(asked, contact, provider, ticket)

    async def _turn(self, address: str, contact: _Contact, provider: _Provider, priority: int) -> Ticket:
        while self._backs_off(address, contact):
            if time.monotonic() - contact.shunned_at > _MOST_EXCUSED * self.timeout:
                raise self._unclear()
            await contact.wait_until(time.monotonic() + self.timeout / 20)
        await contact.wait_until(contact.asked_at + contact.gap)
        with await provider.queue.enter(priority) if provider.pace.rate < math.inf else contextlib.nullcontext():
            await contact.wait_until(provider.pace.due)
            await self.pacer.turn(address, priority)
            contact.unanswered, contact.asked_at = contact.unanswered + 1, time.monotonic()
            contact.quiet_since = min(contact.quiet_since, contact.asked_at)
            return provider.pace.take(contact.asked_at)

    def _backs_off(self, address: str, contact: _Contact) -> bool:
        """The longer an address has given no answer, the more rarely it is asked. That begins before any time-out."""
        if contact.unanswered < _MOST_UNANSWERED or not (contact.works or contact.shunned_at < math.inf):
            return False
        quiet, idle = (time.monotonic() - moment for moment in (contact.quiet_since, contact.asked_at))
        return quiet > self.patience(address) and idle < min(max(quiet, self.timeout) / 4, 5 * self.timeout)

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
        is_pushed_back, gap = None, contact.gap
        try:
            tried = await self._controlled(asked, contact)
            is_pushed_back = self._is_pushed_back(asked, tried, contact)
            return tried
        finally:
            if is_pushed_back:
                self.counts["pushed_back"] += 1
            provider.pace.note(ticket, is_pushed_back, time.monotonic())
            if contact.gap > gap and provider.pace.rate < 1 / contact.gap:  # the ban that made it crawl has ended
                provider.pace = Pace(first=1 / contact.gap)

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
            contact.works = True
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
        elif control or not contact.works:
            contact.shunned_at = math.inf
        return tried

    def _is_pushed_back(self, asked: _Question, tried: _Try, contact: _Contact) -> bool | None:
        """None where the try says nothing about how fast the provider may be asked."""
        subject, now = self._subject(asked), time.monotonic()
        failures = self._equal_failures.get(subject, now)
        is_about_the_same = failures is not None  # so to ask more slowly about other names would not help
        if not asked.tcp and (is_about_the_same or _is_answer(tried.result)):
            has_failed = contact.works is not False and not _is_answer(tried.result)
            self._equal_failures.put(subject, (failures or 0) + has_failed, now + _RRL_SECONDS)
        if _is_answer(tried.result):
            return tried.result.is_retry
        if tried.met_outage or is_about_the_same:
            return None
        if tried.control_failed is not None:
            return tried.control_failed or None
        return (contact.works and not asked.query.hurried and self.is_suspected(asked.address)) or None

    def _subject(self, asked: _Question) -> str:
        """What response rate limiting (RRL) counts: equal responses over UDP, often at all of a server's addresses."""
        return f"{self._provider_name(asked.address)} {hash(asked.query.name)} {asked.query.kind} {asked.tcp}"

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

    async def _send(self, asked: _Question) -> Response | Failure:
        sent_at = time.monotonic()
        try:
            reply = await self.try_once(*asked)
        except NoAnswerError as error:
            return error.failure
        if _is_answer(reply):
            _kept(self._contacts, (asked.address, asked.tcp), _Contact).answered(time.monotonic())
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
