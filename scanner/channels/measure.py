"""Runs one round of `channels measure`."""

import asyncio
import contextlib
import signal
import socket
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from ...base.errors import IncompleteError
from ...db.store import Database, DatabaseError
from ...inputs.anchors import Anchors, read_root_hints, read_trust_anchors
from ...inputs.blocklist import Blocklist, read_blocklist
from ...inputs.top_list import read_top_list
from ...protocol.addresses import Endpoint
from ...recursion.cache import Cache
from ...recursion.finder import Forwarder
from ...recursion.iterator import Iterator
from ...recursion.steps import ResolutionError
from ...recursion.validator import Validator
from ...transport.client import Client
from ...transport.pacing import Pacer
from ...transport.sockets import allow_many_sockets
from .domain import Measured, Surveyor
from .probes import Prober
from .rounds import Round
from .vantage import Vantage

_CACHE = 30_000
_STORE_EVERY = 0.25
_SOCKETS_A_DOMAIN = 16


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

    @property
    def rate_for_each_server(self) -> float:
        return self.server_rate if self.server_rate is not None else 50 if self.rate else 0


@dataclass(frozen=True)
class RoundSummary:
    """How far a round got, and what its list and its queries lost."""

    round: int
    domains: int
    done: int
    duplicates: int
    invalid: int
    counters: dict[str, int]


def measure(options: MeasureOptions, db: Path, clock: Callable[[], float] = time.time) -> RoundSummary:
    """Measures the list into the database. `clock` dates the round; signatures are checked against the real time."""
    listed = read_top_list(options.path, options.top, options.skip_invalid)
    blocked = read_blocklist(options.blocklists, options.allow_reserved)
    roots, anchors = read_root_hints(options.root_hints), read_trust_anchors(options.trust_anchor)
    about = {"started": clock(), "list_name": options.path.name, "vantage": options.vantage or socket.gethostname()}
    parameters = {
        **{key: getattr(options, key) for key in ("rate", "timeout", "tries", "tls", "allow_reserved")},
        "server_rate": options.rate_for_each_server,
        "resolver": options.resolver and str(options.resolver),
        "trust_anchor": bool(anchors),
        "blocklists": blocked.digests,
        "duplicates": listed.duplicates,
        "invalid": listed.invalid,
    }

    async def run(database: Database) -> RoundSummary:
        work = _Work(options, blocked, roots, anchors, clock)
        await work.begin()
        round_ = Round(database, listed, about, parameters, options.resume)
        await work.run(round_)
        return RoundSummary(round_.id, len(listed.ranks), round_.done, listed.duplicates, listed.invalid, work.counters)

    with Database(db, create=True) as database:
        return asyncio.run(run(database))


class _Work:
    def __init__(
        self,
        options: MeasureOptions,
        blocked: Blocklist,
        roots: list[str],
        anchors: Anchors,
        clock: Callable[[], float],
    ) -> None:
        self._options, self._roots = options, roots
        self._client = Client(blocked, options.timeout, options.port, Pacer(options.rate, options.rate_for_each_server))
        self._vantage = Vantage(self._client)
        cache = Cache(roots, _CACHE)
        self._finder = iterator = Iterator(self._client, cache, options.tries)
        if options.resolver:
            # The user named it, so no list blocks it, and its load is theirs to judge.
            own = Client((), 2 * options.timeout, options.resolver.port, Pacer(options.rate))
            self._finder = Forwarder(own, cache.empty_copy(_CACHE), options.tries, options.resolver.address)
        validator = Validator(self._finder, anchors) if anchors else None
        prober = Prober(self._client, options.tries, options.tls)
        self._surveyor = Surveyor(self._finder, iterator, validator, prober, self._vantage, clock)
        self._batch: list[Measured] = []

    @property
    def counters(self) -> dict[str, int]:
        own = self._client.counts + self._finder.client.counts if self._options.resolver else self._client.counts
        errors = {"errors": self._surveyor.errors} if self._surveyor.errors else {}
        return {**own, "outages": self._vantage.outages, **errors}

    async def begin(self) -> None:
        if isinstance(self._finder, Forwarder):
            try:
                self._roots = await self._finder.root_addresses()
            except ResolutionError as error:
                raise IncompleteError(f"cannot find the root servers through {error}") from None
            self._surveyor.iterator.cache = Cache(self._roots, _CACHE)
        await self._vantage.survey(self._roots, self._options.tries)

    async def run(self, round_: Round) -> None:
        names = iter(round_.remaining)
        count = max(1, min(self._options.concurrency, allow_many_sockets() // _SOCKETS_A_DOMAIN))
        workers = asyncio.gather(*(self._work(names) for _ in range(count)))
        watchers = asyncio.gather(*map(self._vantage.watch, (socket.AF_INET, socket.AF_INET6)))
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(RuntimeError):  # not the main thread
                asyncio.get_running_loop().add_signal_handler(number, workers.cancel)
        total = round_.done + len(round_.remaining)
        with tqdm(total=total, initial=round_.done, unit=" domains", disable=None, smoothing=0.05) as progress:
            ended = set()
            while not ended:
                ended, _ = await asyncio.wait([workers, watchers], timeout=_STORE_EVERY, return_when="FIRST_COMPLETED")
                batch, self._batch = self._batch, []
                try:
                    await asyncio.to_thread(round_.store, batch, self.counters, bool(ended))
                except DatabaseError as error:
                    raise IncompleteError(
                        f"{error}; {round_.done:,} domains are stored; continue with --resume"
                    ) from None
                progress.update(len(batch))
        for group in (workers, watchers):
            group.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await group

    async def _work(self, names: Iterable[str]) -> None:
        for name in names:
            measured = await self._surveyor.measure(name)
            self._batch.append(measured)
