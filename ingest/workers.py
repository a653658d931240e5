"""Where an ingest's counting runs: in this process, on this machine's cores, or on a Dask cluster."""

import contextlib
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from multiprocessing.connection import wait
from typing import NamedTuple

from ..base.errors import DnsurveyError, IncompleteError
from .counting import CaptureFile, GroupCounts, count_files


class Workers(NamedTuple):
    """A way to start counting a group of files, and how many groups can run at once."""

    start: Callable[
        [Sequence[CaptureFile], int], Callable[[], GroupCounts]
    ]  # gives a function that waits for the result
    size: int


HERE = Workers(lambda files, port: lambda: count_files(files, port), 1)


@contextlib.contextmanager
def open_workers(jobs: int, scheduler: str | None) -> Iterator[Workers]:
    if scheduler:
        with _cluster(scheduler) as workers:
            yield workers
    elif jobs > 1:
        # A fork saves each worker its imports, and is safe while there is one thread.
        can_fork = sys.platform == "linux" and threading.active_count() == 1
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("fork" if can_fork else "spawn"), _die_with_parent)
        try:
            pool.submit(int)  # which starts them now
            yield Workers(lambda files, port: pool.submit(count_files, files, port).result, jobs)
        except BrokenExecutor:
            raise IncompleteError("a worker process died; run the command again to go on") from None
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield HERE


def _die_with_parent() -> None:
    """After kill -9, a pool's workers would otherwise wait for ever."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Workers]:
    try:
        import distributed
    except ImportError:
        raise DnsurveyError("--scheduler needs Dask: install dnsurvey with its `dask` extra") from None
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DnsurveyError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        try:
            yield Workers(
                lambda files, port: client.submit(count_files, tuple(files), port, pure=False).result,  # pyright: ignore[reportArgumentType]
                max(1, sum(client.nthreads().values())),  # pyright: ignore[reportAttributeAccessIssue]
            )
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise IncompleteError(f"the cluster gave up ({error}); run the command again to go on") from None
