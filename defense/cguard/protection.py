"""Iteration that changes to a high-confidence channel for whatever is under attack (sections 5.2 and 5.3)."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import dns.flags
import dns.name
from dns.name import Name
from dns.rdatatype import RRSIG, RdataType

from ...base.expiring import Expiring
from ...inputs.anchors import Anchors
from ...protocol.addresses import Endpoint
from ...recursion.cache import Cache, ancestors
from ...recursion.finder import Budget
from ...recursion.iterator import IterativeFinder
from ...recursion.joined import Joined
from ...recursion.steps import Cut, LameError, ResolutionError, Step, StepKind, read_step
from ...recursion.validator import Chain, Validator
from ...transport.client import Client, Failure, NoAnswerError, Query
from .attacks import Attacks
from .failed_channels import FailedChannels

log = logging.getLogger(__name__)

TRIES = 3
_OWN_SECONDS = 6  # before the public resolver is asked
_DROPPED_SECONDS = 2 * _OWN_SECONDS  # for which a name whose plain answer was dropped counts as protected
_TOLERATED_MISMATCHES = 2  # under UDQ, one for each query; more guesses would make two right ones too likely
_KEY_CACHE = 5_000
_DROPPED_NAMES = 10_000
_OUR_FAULT = (Failure.LOCAL, Failure.NO_ROUTE, Failure.BLOCKED)


class _DoubleQuery(NamedTuple):
    address: str
    name: Name
    kind: RdataType


def _signatures_run_out(step: Step) -> bool:
    """Whether a signature would expire within the step's TTL, were it renewed now."""
    signatures = (record for rrset in step.records + step.proof if rrset.rdtype == RRSIG for record in rrset)
    return any(signature.expiration < time.time() + step.ttl for signature in signatures)


class Protected(IterativeFinder):
    """An iterator that takes what is under attack only through a channel: see Protection in docs/cguard.md."""

    def __init__(
        self,
        client: Client,
        cache: Cache,
        attacks: Attacks,
        failed: FailedChannels,
        order: Sequence[str],
        anchors: Anchors | None = None,
        public: Endpoint | None = None,
    ) -> None:
        super().__init__(client, cache, TRIES, trusts_children=True)
        self.choices: Counter[str] = Counter()
        self.attacks, self._failed_channels, self._public = attacks, failed, public
        self._order = [channel for channel in order if anchors or channel != "dnssec"]
        # Keys are fetched plainly and cached apart: a forged one cannot validate, and is never served.
        self._validator = Validator(IterativeFinder(client, cache.empty_copy(_KEY_CACHE), TRIES), anchors or {})
        self._protecting: Joined[Step] = Joined()
        self._mismatches: dict[_DoubleQuery, int] = {}  # of those under way
        self._dropped: Expiring[Name, bool] = Expiring(_DROPPED_NAMES)
        client.on_mismatch = self._on_mismatch

    async def check_anchors(self) -> None:
        await self._validator.check_anchors()

    def _on_mismatch(self, address: str, query: Query, response: bytes) -> None:
        self.attacks.mismatch(address, query, response)
        if (key := _DoubleQuery(address, query.name, query.kind)) in self._mismatches:
            self._mismatches[key] += 1

    async def consult(self, cut: Cut, name: Name, kind: RdataType, budget: Budget) -> Step:
        """The step from the zone's servers. For a protected name that they fail, the public resolver's."""
        try:
            # Silent servers must leave the last resort its time.
            async with asyncio.timeout(_OWN_SECONDS) if self._public else contextlib.nullcontext():
                return await super().consult(cut, name, kind, budget)
        except (ResolutionError, TimeoutError):
            if not (self.attacks.covers(name, cut.zone) or self._dropped.get(name, self.cache.clock())):
                raise
            if self._public is None:
                self._chose("none", name, kind)
                raise
        return await self._public_resolver(self._public, name, kind)

    async def _public_resolver(self, resolver: Endpoint, name: Name, kind: RdataType) -> Step:
        """That resolver's answer over TCP."""
        try:
            reply = await self.client.over_stream(resolver, Query(name, kind, dns.flags.RD, dnssec=True))
            step = read_step(reply.message, name, kind, dns.name.root, reply.size, recursive=True)
        except (NoAnswerError, LameError) as error:
            self._chose("none", name, kind)
            raise ResolutionError(f"the public resolver: {error}") from None
        self._chose("public", name, kind)
        return step._replace(cut=None)

    async def exchange(self, address: str, cut: Cut, query: Query) -> Step:
        """One server's step: over plain UDP, or through a channel if what it would change is protected."""
        name = query.name
        if not self.attacks.covers(name, cut.zone):
            step = await super().exchange(address, cut, query)
            if not self._touches_protected(step, name, cut.zone):  # a mark may have come meanwhile
                return step
            self.choices["plain_answer_dropped"] += 1
            self._dropped.put(name, True, self.cache.clock() + _DROPPED_SECONDS)
        return await self._protecting.run((address, query), lambda: self._through_channels(address, cut, query))

    def _touches_protected(self, step: Step, name: Name, zone: Name) -> bool:
        """Whether the name, or a server that the step lists, is under attack."""
        changed = (name, *step.cut.servers) if step.cut else (name,)
        return any(self.attacks.covers(other, zone) for other in changed)

    async def _through_channels(self, address: str, cut: Cut, query: Query) -> Step:
        """The step from the first channel, in the order of `--channels`, that accepts one."""
        channels = {"lts": self._lts, "dnssec": self._dnssec, "tcp": self._tcp, "udq": self._udq}
        failure: Exception = LameError("no channel")
        for channel in self._order:
            if not self._failed_channels.holds(channel, address, cut.zone, query.name):
                try:
                    step = await channels[channel](address, cut, query)
                except NoAnswerError as error:
                    failure = error
                    continue
                if step:
                    self._chose(channel, query.name, query.kind)
                    return step
        raise failure

    def _chose(self, channel: str, name: Name, kind: RdataType) -> None:
        self.choices[channel] += 1
        log.info("%s %s: %s", name, RdataType.to_text(kind), "no channel left" if channel == "none" else channel)

    async def _lts(self, address: str, cut: Cut, query: Query) -> Step | None:
        """An answer or a referral that equals the expired one in the cache. Nothing of the response itself is kept."""
        expired = self._expired_steps(cut, query.name, query.kind)
        if not expired:
            return None
        new = await self.ask(address, cut, query)
        return next((old._replace(ttl=min(old.ttl, new.ttl)) for old in expired if old.content == new.content), None)

    def _expired_steps(self, cut: Cut, name: Name, kind: RdataType) -> list[Step]:
        """What the zone's servers last said: referrals on the way to the name, and the answer."""
        answer = self.cache.last_step(name, kind)
        referrals = (self.cache.last_referral(zone) for zone in ancestors(name) if len(zone) > len(cut.zone))
        steps = [Step(StepKind.REFERRAL, cut.zone, child.ttl, cut=child) for child in referrals if child]
        if answer and not _signatures_run_out(answer):
            steps.append(answer._replace(cut=None))
        return steps

    async def _dnssec(self, address: str, cut: Cut, query: Query) -> Step | None:
        """An answer or a denial that validates from the trust anchor; never a referral."""
        try:
            step = await self.ask(address, cut, query)
            if seconds := await self._validator.secure_seconds(step, query.name, query.kind):
                return step._replace(ttl=seconds, cut=None)  # glue is not signed
            # Judged by the chain, since an unsigned response may be the forged one.
            if not step.signer and (await self._validator.trust(cut.zone)).chain is not Chain.SECURE:
                self._failed_channels.note("dnssec", address, cut.zone, query.name)
        except ResolutionError:
            pass
        return None

    async def _tcp(self, address: str, cut: Cut, query: Query) -> Step | None:
        """Any answer over TCP."""
        try:
            return await self.ask(address, cut, query, tcp=True)
        except NoAnswerError as error:
            if error.failure not in _OUR_FAULT:
                self._failed_channels.note("tcp", address, cut.zone, query.name)
            raise

    async def _udq(self, address: str, cut: Cut, query: Query) -> Step | None:
        """Two simultaneous answers that agree, if at most two mismatches came with them."""
        key = _DoubleQuery(address, query.name, query.kind)
        self._mismatches[key] = 0
        try:
            first, second = await asyncio.gather(self.ask(address, cut, query), self.ask(address, cut, query))
        finally:
            mismatches = self._mismatches.pop(key, 0)
        if first.content != second.content:
            self._failed_channels.note("udq", address, cut.zone, query.name)
            return None
        if mismatches > _TOLERATED_MISMATCHES:
            return None
        ttl = min(first.ttl, second.ttl)
        # The servers that come with an answer were not compared, so only a referral keeps its own.
        referral = first.cut._replace(ttl=ttl) if first.cut and first.outcome is StepKind.REFERRAL else None
        return first._replace(ttl=ttl, cut=referral)
