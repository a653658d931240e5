"""Runs one round of `channels measure`."""

import asyncio
import contextlib
import signal
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from ...base.errors import DnsurveyError, IncompleteError, quoted
from ...db.opt_outs import ListStamp, list_stamp, prefixes_in
from ...db.store import Database, DatabaseError
from ...inputs.anchors import Anchors, read_root_hints, read_trust_anchors
from ...inputs.blocklist import Blocklist, read_blocklist
from ...inputs.top_list import TopList, read_top_list
from ...protocol.addresses import Endpoint
from ...recursion.cache import Cache
from ...recursion.finder import Forwarder
from ...recursion.iterator import IterativeFinder
from ...recursion.steps import ResolutionError
from ...recursion.validator import Validator
from ...transport.client import Client
from ...transport.pacing import Pacer
from ...transport.sockets import allow_many_sockets
from .domain import DomainProber, DomainRows
from .limits import PatientClient
from .probes import Prober
from .rounds import RoundWriter, Shard
from .slots import for_each

_CACHE = 30_000
_STORE_EVERY = 0.25
_SOCKETS_A_DOMAIN, _SOCKETS_A_WAITING_DOMAIN = 16, 4
_MOST_UNDER_WAY = 10_000  # domains, those that wait for a limiting provider included


@dataclass(frozen=True)
class MeasureOptions:
    path: Path
    top: int | None = None
    skip_invalid: bool = False
    root_hints: Path | None = None
    resolver: Endpoint | None = None
    trust_anchor: Path | None = None
    rate: float = 200
    server_rate: float | None = None
    concurrency: int = 100
    timeout: float = 2
    tries: int = 5
    port: int = 53
    tls: bool = False
    blocklists: Sequence[Path] = ()
    allow_reserved: bool = False
    vantage: str | None = None
    resume: bool = False
    name: str | None = None
    shard: Shard | None = None

    @property
    def rate_for_each_server(self) -> float:
        """This shard's part of it, since all shards meet the same providers."""
        whole = self.server_rate if self.server_rate is not None else 50 if self.rate else 0
        return whole / self.shard.shards if self.shard else whole


@dataclass(frozen=True)
class RoundInputs:
    """All that a round reads before it sends anything."""

    listed: TopList
    ranks: dict[str, int]  # of this shard
    blocked: Blocklist
    roots: list[str]
    anchors: Anchors


@dataclass(frozen=True)
class RoundSummary:
    """How far a round got, and what its list and its queries lost."""

    round: int
    domains: int
    done: int
    duplicates: int
    invalid: int
    counters: dict[str, int]


def read_inputs(options: MeasureOptions, db: Path) -> RoundInputs:
    if options.shard and not options.name:
        raise DnsurveyError("--shard needs a --name, by which the shards are joined into one round")
    if options.name is not None and (not options.name.strip() or options.name.isdecimal()):
        raise DnsurveyError(f"{quoted(options.name)} cannot name a round: it would be taken for a round's number")
    listed = read_top_list(options.path, options.top, options.skip_invalid)
    blocked = read_blocklist(options.blocklists, options.allow_reserved)
    if db.exists() and db.stat().st_size:
        with Database(db, untouched=True) as database, database.read() as connection:
            blocked = blocked.with_prefixes(prefixes_in(connection))
    roots, anchors = read_root_hints(options.root_hints), read_trust_anchors(options.trust_anchor)
    if not options.resolver:
        _refuse_if_blocked(roots, blocked)
    return RoundInputs(
        listed, options.shard.of(listed.ranks) if options.shard else listed.ranks, blocked, roots, anchors
    )


def _refuse_if_blocked(roots: Sequence[str], blocked: Blocklist) -> None:
    if all(address in blocked for address in roots):
        raise DnsurveyError("every root server's address is blocked; a private root needs --allow-reserved")


def measure(options: MeasureOptions, db: Path, clock: Callable[[], float] = time.time) -> RoundSummary:
    """Measures the list into the database. `clock` dates the round; signatures are checked against the real time."""
    inputs = read_inputs(options, db)
    listed, shard = inputs.listed, options.shard
    about = {
        "started": clock(),
        "name": options.name,
        "vantage": options.vantage or socket.gethostname(),
        "list_name": options.path.name,
        "list_digest": listed.digest(),
        "list_size": shard and len(listed.ranks),
        **(shard._asdict() if shard else dict.fromkeys(Shard._fields)),
    }
    parameters = {
        **{key: getattr(options, key) for key in ("rate", "timeout", "tries", "tls", "allow_reserved")},
        "server_rate": options.rate_for_each_server,
        "resolver": options.resolver and str(options.resolver),
        "trust_anchor": bool(inputs.anchors),
        "blocklists": inputs.blocked.digests,
        "duplicates": listed.duplicates,
        "invalid": listed.invalid,
    }

    async def run(database: Database) -> RoundSummary:
        work = _Run(options, inputs, clock, database)
        await work.begin()
        round_ = RoundWriter(database, inputs.ranks, about, parameters, options.resume)
        await work.run(round_)
        return RoundSummary(round_.id, len(inputs.ranks), round_.done, listed.duplicates, listed.invalid, work.counters)

    with Database(db, create=True) as database:
        return asyncio.run(run(database))


class _Run:
    def __init__(
        self, options: MeasureOptions, inputs: RoundInputs, clock: Callable[[], float], database: Database
    ) -> None:
        self._options, self._inputs, self._database = options, inputs, database
        self._blocked = inputs.blocked
        self._list_stamp: ListStamp | None = None
        pacer = Pacer(options.rate, options.rate_for_each_server)
        self._client = PatientClient(inputs.blocked, options.timeout, options.port, pacer)
        cache = Cache(inputs.roots, _CACHE)
        self._finder = iterator = IterativeFinder(self._client, cache, options.tries)
        if options.resolver:
            # The user named it, so no list blocks it, and its load is theirs to judge.
            own = Client((), 2 * options.timeout, options.resolver.port, Pacer(options.rate))
            self._finder = Forwarder(own, cache.empty_copy(_CACHE), options.tries, options.resolver.address)
        validator = Validator(self._finder, inputs.anchors) if inputs.anchors else None
        prober = Prober(self._client, options.tries, options.tls)
        self._prober = DomainProber(self._finder, iterator, validator, prober, self._client, clock)
        self._batch: list[DomainRows] = []

    @property
    def counters(self) -> dict[str, int]:
        own = self._client.counts + self._finder.client.counts if self._options.resolver else self._client.counts
        errors = {"errors": self._prober.errors} if self._prober.errors else {}
        return {**own, "outages": self._client.vantage.outages, **errors}

    async def begin(self) -> None:
        roots = self._inputs.roots
        if isinstance(self._finder, Forwarder):
            try:
                roots = await self._finder.root_addresses()
            except ResolutionError as error:
                raise IncompleteError(f"cannot find the root servers through {error}") from None
            self._prober.iterator.cache = Cache(roots, _CACHE)
            _refuse_if_blocked(roots, self._inputs.blocked)
        await self._client.vantage.begin(roots, self._options.tries)
        if self._prober.validator:
            await self._prober.validator.check_anchors()

    async def run(self, round_: RoundWriter) -> None:
        sockets = allow_many_sockets()
        active = max(1, min(self._options.concurrency, sockets // _SOCKETS_A_DOMAIN))
        under_way = min(_MOST_UNDER_WAY, sockets // _SOCKETS_A_WAITING_DOMAIN)
        workers = asyncio.create_task(for_each(round_.remaining, self._measure, active, under_way))
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(RuntimeError):  # not the main thread
                asyncio.get_running_loop().add_signal_handler(number, workers.cancel)
        total = round_.done + len(round_.remaining)
        with tqdm(total=total, initial=round_.done, unit=" domains", disable=None, smoothing=0.05) as progress:
            ended = set()
            while not ended:
                ended, _ = await asyncio.wait([workers], timeout=_STORE_EVERY)
                batch, self._batch = self._batch, []
                try:
                    await asyncio.to_thread(round_.store, batch, self.counters, bool(ended))
                    self._take_in_opt_outs()
                except DatabaseError as error:
                    raise IncompleteError(
                        f"{error}; {round_.done:,} domains are stored; continue with --resume"
                    ) from None
                progress.update(len(batch))
        with contextlib.suppress(asyncio.CancelledError):
            await workers

    def _take_in_opt_outs(self) -> None:
        with self._database.read() as connection:
            if (stamp := list_stamp(connection)) != self._list_stamp:
                self._list_stamp, self._blocked = stamp, self._blocked.with_prefixes(prefixes_in(connection))
                self._client.set_blocklist(self._blocked)

    async def _measure(self, name: str) -> None:
        rows = await self._prober.measure(name)
        self._batch.append(rows)
