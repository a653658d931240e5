"""Follows referrals from the root (RFC 1034 section 5.3.3)."""

import contextlib
import time
from collections.abc import AsyncGenerator, Iterable
from dataclasses import dataclass, field

import dns.flags
from dns.name import Name
from dns.rdatatype import DNSKEY, DS, NS, RRSIG, RdataType

from ..base.expiring import Expiring
from ..transport.client import RETRIED, Client, Failure, NoAnswerError, Query
from .cache import Cache
from .candidates import Candidates
from .finder import Budget, Finder
from .steps import Cut, LameError, RecursionOfferedError, ResolutionError, Step, StepKind, read_step

PLAIN_TRIES = 2  # without EDNS, at a server that is silent with it

_MOST_DOUBTFUL = 3
_FAILURE_SECONDS = 60


@dataclass
class _Tried:
    """What a zone's servers have done so far with one question."""

    problems: list[str]
    silent: list[str] = field(default_factory=list)
    recursive: list[str] = field(default_factory=list)
    doubtful: list[Step] = field(default_factory=list)


class IterativeFinder(Finder):
    """A finder that follows referrals from the root.

    `trusts_children` lets a zone's answers change its cached servers, as a resolver's cache does.
    """

    def __init__(self, client: Client, cache: Cache, tries: int, trusts_children: bool = False) -> None:
        super().__init__(client, cache, tries)
        self._trusts_children = trusts_children
        self._failed: Expiring[str, bool] = Expiring(20_000)

    async def fetch(self, name: Name, kind: RdataType, budget: Budget) -> Step:
        # A DS record lives in the parent.
        above = name.parent() if kind == DS and len(name) > 1 else name
        cut = self.cache.closest_cut(above)
        while True:  # each turn's zone is at least a label longer than the last
            try:
                step = await self.consult(cut, name, kind, budget)
            finally:
                # A wait for a limiting server may outlast the referral's place in the cache, and it is to be measured.
                if not (self._trusts_children or len(cut.zone) == 1 or self.cache.last_referral(cut.zone)):
                    self.cache.put_referral(cut._replace(ttl=0))
            if step.outcome is StepKind.REFERRAL:
                assert step.cut is not None
                cut = step.cut
                self.cache.put_referral(cut)
            elif kind == DS and (parent := await self._skipped_parent(step, name, budget)):
                cut = parent
            else:
                if step.cut and self._trusts_children:
                    self.cache.put_own_word(step.cut)
                return step

    async def _skipped_parent(self, step: Step, name: Name, budget: Budget) -> Cut | None:
        """A server of both the child and its grandparent answers from the child (RFC 4035 section 4.2)."""
        is_the_childs = step.outcome is StepKind.ALIAS or name in (step.soa_owner, step.signer)
        if not is_the_childs or len(name) <= len(step.zone) + 1:
            return None
        with contextlib.suppress(ResolutionError):
            await self.step(name.parent(), NS, budget)
        parent = self.cache.closest_cut(name.parent())
        return parent if len(parent.zone) > len(step.zone) else None

    async def consult(self, cut: Cut, name: Name, kind: RdataType, budget: Budget) -> Step:
        """The step from the first of the zone's servers that gives a sound one, or else the first doubtful one."""
        # In lower case, since some servers refuse any other.
        query = Query(name.canonicalize(), kind, dnssec=True, zone=cut.zone, hurried=budget.hurried)
        candidates = Candidates(self, self._failed, cut, budget)
        tried = _Tried(candidates.problems)
        async with contextlib.aclosing(self._attempts(candidates, query, tried)) as attempts:
            async for address, asked in attempts:
                budget.spend(cut)
                if step := await self._attempt(address, cut, asked, tried):
                    return step
        if tried.doubtful:
            return tried.doubtful[0]
        problems = [str(Failure.LIMITED)] if Failure.LIMITED in tried.problems else tried.problems
        raise ResolutionError(max(problems, key=problems.count, default="no server has an address"), cut)

    async def _attempts(
        self, candidates: Candidates, query: Query, tried: _Tried
    ) -> AsyncGenerator[tuple[str, Query], None]:
        """Each server once, then the silent ones again, and last those that offer recursion."""

        def is_enough() -> bool:
            return len(tried.doubtful) >= _MOST_DOUBTFUL or (query.hurried and len(tried.silent) >= self.tries)

        for is_last_resort in (False, True):
            if is_last_resort and (tried.doubtful or query.hurried):
                break
            addresses = candidates.last_resorts(tried.silent) if is_last_resort else candidates.listed()
            async with contextlib.aclosing(addresses):
                async for address in addresses:
                    yield address, query
                    if is_enough():
                        break
        for attempt in () if tried.doubtful else self._retries(query, tried):
            yield attempt
        again = list(tried.recursive)
        for _ in range(self.tries):
            tried.silent = []
            for address in again:
                yield address, query._replace(flags=dns.flags.RD)
            again = tried.silent

    def _retries(self, query: Query, tried: _Tried) -> Iterable[tuple[str, Query]]:
        if query.hurried and (silent := list(tried.silent)):  # the tries are for all the servers together
            yield from ((silent[turn % len(silent)], query) for turn in range(self.tries - 1 - len(silent)))
            yield max(silent, key=lambda a: self.client.round_trip(a) is not None), query._replace(hurried=False)
            return
        with_edns = [True] * (self.tries - 1)
        if self.tries > 2 and query.kind not in (DS, DNSKEY):  # some firewalls drop EDNS, but keys need it
            with_edns[-1:] = [False] * min(PLAIN_TRIES, self.tries - 2)
        for edns in with_edns:
            again, tried.silent = tried.silent, []
            yield from ((address, query._replace(edns=edns)) for address in again)

    async def _attempt(self, address: str, cut: Cut, query: Query, tried: _Tried) -> Step | None:
        try:
            step = await self.exchange(address, cut, query)
        except (NoAnswerError, LameError) as error:
            tried.problems.append(str(error) if isinstance(error, NoAnswerError) else f"lame ({error})")
            if isinstance(error, RecursionOfferedError):
                tried.recursive.append(address)
            elif isinstance(error, NoAnswerError) and error.failure in RETRIED and self.client.reaches(address):
                tried.silent.append(address)
            self._failed.put(address, True, time.monotonic() + _FAILURE_SECONDS)
            return None
        self._failed.discard(address)
        if not query.flags and (step.doubtful or self._lacks_signatures(step, cut, query)):
            tried.doubtful.append(step)
            return None
        return step

    def _lacks_signatures(self, step: Step, cut: Cut, query: Query) -> bool:
        """A signed zone may have a secondary that knows no DNSSEC."""
        if self.anchored is None or step.outcome is StepKind.REFERRAL or query.kind == RRSIG or step.signer:
            return False
        return cut.signed or cut.zone in self.anchored

    async def exchange(self, address: str, cut: Cut, query: Query) -> Step:
        """One try at one server. Duplicates are joined, which also denies an attacker the birthday bound."""
        return await self._asking.run((address, query), lambda: self.ask(address, cut, query))

    async def ask(self, address: str, cut: Cut, query: Query, tcp: bool = False) -> Step:
        """One server's step, from a query that is shared with no other caller."""
        reply = await self.client.ask(address, query, tcp=tcp)
        step = read_step(reply.message, query.name, query.kind, cut.zone, reply.size, recursive=bool(query.flags))
        return step._replace(server=address)
