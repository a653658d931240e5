"""Joins the enforcer to a running server: its look-ups in the background, and its counters."""

import asyncio
import time
from collections.abc import Awaitable, Callable

import dns.flags
import dns.message
import dns.name
from dns.rdatatype import TXT

from ..protocol.addresses import Endpoint
from ..protocol.dpar import ABSENT, is_base, reverse_name
from ..transport.client import Client, NoAnswerError, Query
from ..transport.metrics import Metric
from .advertisements import Advertisement, read_advertisement
from .enforcer import Enforcer
from .options import DparOptions

AskForTxt = Callable[[dns.name.Name], Awaitable[dns.message.Message]]


def through(resolver: Endpoint) -> AskForTxt:
    async def ask(name: dns.name.Name) -> dns.message.Message:
        return (await Client(port=resolver.port).ask(resolver.address, Query(name, TXT, dns.flags.RD), tries=2)).message

    return ask


def running_enforcer(options: DparOptions, ask: AskForTxt) -> Enforcer:
    """One whose look-ups are tasks of the event loop."""
    tasks: set[asyncio.Task[None]] = set()

    async def look_up(prefix: bytes) -> None:
        try:
            found = read_advertisement(await ask(dns.name.from_text(reverse_name(prefix))), is_base(prefix))
        except NoAnswerError:
            found = Advertisement(ABSENT, "failed")
        enforcer.learn(prefix, found, time.time())

    def start(prefix: bytes) -> None:
        tasks.add(task := asyncio.create_task(look_up(prefix)))
        task.add_done_callback(tasks.discard)

    enforcer = Enforcer(options, start)
    return enforcer


def dpar_metrics(enforcer: Enforcer) -> list[Metric]:
    name = "dpar_would_drop_total" if enforcer.log_only else "dpar_dropped_total"
    return [
        Metric(name, "Queries that break their subnet's policy.", "policy", enforcer.dropped),
        Metric("dpar_lookups_total", "Look-ups of records.", "result", enforcer.lookups),
    ]
