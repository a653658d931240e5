"""Counters over HTTP, in Prometheus's text format."""

import asyncio
import contextlib
import logging
import socket
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from ..base.errors import DnsurveyError
from ..protocol.addresses import Endpoint
from .sockets import local_endpoint, tcp_socket

log = logging.getLogger(__name__)


class Metric(NamedTuple):
    """A counter if its name ends in _total, else a gauge. Label values are the project's own words."""

    name: str
    meaning: str
    label: str
    values: Mapping[str, int]


Collect = Callable[[], Iterable[Metric]]


def metrics_text(prefix: str, metrics: Iterable[Metric]) -> str:
    lines = []
    for name, meaning, label, values in metrics:
        lines.append(f"# HELP {prefix}_{name} {meaning}")
        lines.append(f"# TYPE {prefix}_{name} {'counter' if name.endswith('_total') else 'gauge'}")
        lines += [f'{prefix}_{name}{{{label}="{key}"}} {value}' for key, value in sorted(values.items())]
    return "\n".join([*lines, ""])


def log_totals(metrics: Iterable[Metric]) -> None:
    for metric in metrics:
        if metric.name.endswith("_total") and any(metric.values.values()):
            counts = ", ".join(f"{key} {value:,}" for key, value in metric.values.items() if value)
            log.info("%s: %s", metric.name.removesuffix("_total"), counts)


async def serve_metrics(endpoint: Endpoint | None, usual_port: int, prefix: str, collect: Collect) -> asyncio.Server:
    """Without an endpoint: on loopback, at the usual port if that is free."""
    try:
        sock = tcp_socket(endpoint or Endpoint("127.0.0.1", usual_port))
    except DnsurveyError:
        if endpoint:
            raise
        sock = tcp_socket(Endpoint("127.0.0.1", 0))
    return await _serve(sock, prefix, collect)


@contextlib.contextmanager
def metrics_in_background(endpoint: Endpoint | None, prefix: str) -> Iterator[Callable[[Collect], object]]:
    """Takes the port, if there is one, and gives a function that starts serving on a thread."""
    if endpoint is None:
        yield lambda _: None
        return
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="metrics", daemon=True)
    with tcp_socket(endpoint) as sock:
        thread.start()
        try:
            yield lambda collect: asyncio.run_coroutine_threadsafe(_serve(sock, prefix, collect), loop).result()
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


async def _serve(sock: socket.socket, prefix: str, collect: Collect) -> asyncio.Server:
    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        ended = (OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError)
        with contextlib.closing(writer), contextlib.suppress(*ended):
            await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), 5)
            body = metrics_text(prefix, collect()).encode()
            head = f"HTTP/1.0 200 OK\r\nContent-Type: text/plain; version=0.0.4\r\nContent-Length: {len(body)}\r\n\r\n"
            writer.write(head.encode() + body)

    log.info("counters at http://%s/metrics", local_endpoint(sock))
    return await asyncio.start_server(converse, sock=sock)
