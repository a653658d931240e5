"""Counters over HTTP, for Prometheus."""

import asyncio
import contextlib
import errno
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from ..protocol.addresses import Endpoint
from .sockets import listening_error

log = logging.getLogger(__name__)


class Metric(NamedTuple):
    """A counter if its name ends in _total, else a gauge. Label values are the project's own words."""

    name: str
    meaning: str
    label: str
    values: Mapping[str, int]


Collect = Callable[[], Iterable[Metric]]


def log_totals(metrics: Iterable[Metric]) -> None:
    for metric in metrics:
        if metric.name.endswith("_total") and any(metric.values.values()):
            counts = ", ".join(f"{key} {value:,}" for key, value in metric.values.items() if value)
            log.info("%s: %s", metric.name.removesuffix("_total"), counts)


@contextlib.contextmanager
def metrics_in_background(
    endpoint: Endpoint | None, prefix: str, usual_port: int | None = None
) -> Iterator[Callable[[Collect], object]]:
    """Takes the port, and gives a function to call with what it should serve, from threads of its own.

    Without an endpoint it offers nothing, or with a `usual_port` listens on loopback: there if that is free.
    """
    if endpoint is None and usual_port is None:
        yield lambda _: None
        return
    from prometheus_client import CollectorRegistry, start_http_server

    registry, wanted = CollectorRegistry(), endpoint or Endpoint("127.0.0.1", usual_port or 0)
    try:
        server, _ = start_http_server(wanted.port, wanted.address, registry)
    except OSError as error:
        if endpoint or error.errno != errno.EADDRINUSE:
            raise listening_error(wanted, error) from None
        server, _ = start_http_server(0, wanted.address, registry)

    def offer(collect: Collect) -> None:
        registry.register(_Collector(prefix, collect))  # pyright: ignore[reportArgumentType]
        log.info("counters at http://%s/metrics", Endpoint(wanted.address, server.server_port))

    with server:
        try:
            yield offer
        finally:
            server.shutdown()


@contextlib.contextmanager
def metrics_of_loop(endpoint: Endpoint | None, usual_port: int, prefix: str, collect: Collect) -> Iterator[None]:
    """For a server that runs on asyncio, whose counters may be read only between its callbacks."""
    loop = asyncio.get_running_loop()

    async def collected() -> list[Metric]:
        return [metric._replace(values=dict(metric.values)) for metric in collect()]

    with metrics_in_background(endpoint, prefix, usual_port) as offer:
        offer(lambda: asyncio.run_coroutine_threadsafe(collected(), loop).result(10))
        yield


class _Collector(NamedTuple):
    prefix: str
    metrics: Collect

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        for name, meaning, label, values in self.metrics():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"{self.prefix}_{name}", meaning, labels=[label])
            for key, value in sorted(values.items()):
                family.add_metric([key], value)
            yield family
