"""What is true of a server address whatever the domain. Each trait has a query of its own, so none hides another."""

import contextlib
import os
import struct
from typing import NamedTuple

import dns.edns
import dns.rcode
from dns.name import Name

from ...base.expiring import Expiring
from ...recursion.joined import Joined
from ...recursion.steps import LameError
from ...transport.client import Client, Failure, NoAnswerError, Query, Response
from .answers import AddressAnswer, answer_in

OUR_FAULT = (Failure.LOCAL, Failure.BLOCKED, Failure.LIMITED)
_LEAST_FULL_COOKIE = 16  # bytes: the client's, and the shortest that a server may add


class Traits(NamedTuple):
    cookies: bool | None
    keeps_case: bool | None
    tls: bool | None


class Baseline(NamedTuple):
    """A query that a server is known to answer, and how."""

    address: str
    query: Query
    zone: Name
    answer: AddressAnswer
    tcp: bool  # it answers only there


async def ask_or_dropped(client: Client, baseline: Baseline, query: Query, tries: int) -> Response | None:
    """None if the server drops or garbles this query while it still answers others."""
    try:
        return await client.ask(baseline.address, query._replace(hurried=tries > 1), tries, baseline.tcp)
    except NoAnswerError as error:
        if error.failure in (*OUR_FAULT, Failure.NO_ROUTE, Failure.TRUNCATED):
            raise
    return None


class TraitFinder:
    """Asks each address once, since thousands of domains share a provider."""

    def __init__(self, client: Client, tries: int, tls: bool) -> None:
        self._client, self._tries, self._tls = client, tries, tls
        self._traits: Expiring[str, Traits] = Expiring(100_000)
        self._asking: Joined[Traits] = Joined()

    async def traits(self, baseline: Baseline) -> Traits:
        return self._traits.get(baseline.address, 0) or await self._asking.run(
            baseline.address, lambda: self._learn(baseline)
        )

    async def _learn(self, baseline: Baseline) -> Traits:
        cookies = keeps_case = None
        with contextlib.suppress(NoAnswerError):
            cookies = await self._gives_cookie(baseline)
        with contextlib.suppress(NoAnswerError):
            keeps_case = await self._keeps_case(baseline)
        traits = Traits(cookies, keeps_case, await self._answers_over_tls(baseline) if self._tls else None)
        if cookies is not None and keeps_case is not None:
            self._traits.put(baseline.address, traits, float("inf"))
        return traits

    async def _gives_cookie(self, baseline: Baseline) -> bool:
        if not baseline.query.edns:
            return False
        cookie = os.urandom(8)
        options = struct.pack("!HH", dns.edns.OptionType.COOKIE, len(cookie)) + cookie
        reply = await ask_or_dropped(self._client, baseline, baseline.query._replace(options=options), self._tries)
        echoed = [o.to_wire() or b"" for o in (reply.message.options if reply else ()) if o.otype == dns.edns.COOKIE]
        return any(len(value) >= _LEAST_FULL_COOKIE and value.startswith(cookie) for value in echoed)

    async def _keeps_case(self, baseline: Baseline) -> bool | None:
        """It answers a name in mixed case as it does in lower case, and echoes the question as it was."""
        mixed = baseline.query._replace(name=Name(map(_mixed_case, baseline.query.name.labels)))
        if mixed.name.labels == baseline.query.name.labels:
            return None
        reply = await ask_or_dropped(self._client, baseline, mixed, self._tries)
        if not reply or [question.name.labels for question in reply.message.question] != [mixed.name.labels]:
            return False
        try:
            return bool(answer_in(reply, mixed, baseline.zone)) == bool(baseline.answer)
        except LameError:
            return False

    async def _answers_over_tls(self, baseline: Baseline) -> bool | None:
        try:
            reply = await self._client.tls(baseline.address, baseline.query, min(3, self._tries))
        except NoAnswerError as error:
            return None if error.failure in OUR_FAULT else False
        return reply.message.rcode() in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN)


def _mixed_case(label: bytes) -> bytes:
    """The label with every other letter in upper case."""
    mixed = bytearray(label)
    mixed[::2] = label[::2].upper()
    return bytes(mixed)
