"""Starts programs, waits until they are ready, and stops exactly those."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ...base.errors import DnsurveyError
from ...protocol.addresses import Endpoint
from ...transport.lookup import NoReplyError, look_up

Process = subprocess.Popen[bytes]
Running = contextlib.AbstractContextManager[Process]

DNSURVEY = (sys.executable, "-m", "dnsurvey.cli")


def installed(name: str) -> str | None:
    """The program's path, also if it is in an sbin folder; None if it is absent."""
    return shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin:/usr/local/sbin")


def wait_until(condition: Callable[[], object], seconds: float) -> bool:
    """Whether the condition came true within that time."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def answers(endpoint: Endpoint, name: str) -> Callable[[], bool]:
    """A check of whether the server gives the zone's SOA."""

    def ready() -> bool:
        try:
            return bool(look_up(endpoint, name, "SOA", timeout=0.5, tries=1).answer)
        except NoReplyError:
            return False

    return ready


@contextlib.contextmanager
def running(
    arguments: Sequence[object], log: Path, ready: Callable[[], object] = lambda: True, patience: float = 60
) -> Iterator[Process]:
    """Starts a program, yields it once it is `ready`, and stops it afterwards."""
    words = [str(word) for word in arguments]
    log.parent.mkdir(parents=True, exist_ok=True)
    with open(log, "wb") as output:
        process = subprocess.Popen(
            [installed(words[0]) or words[0], *words[1:]],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            cwd=log.parent,
        )
    try:
        if not wait_until(lambda: ready() or process.poll() is not None, patience) or process.poll():
            raise DnsurveyError(f"{log.stem} did not start: {log.read_text(errors='replace')[-1000:]}")
        yield process
    finally:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def own_server(arguments: Sequence[object], log: Path, launcher: Sequence[str] = ()) -> Running:
    """One of dnsurvey's servers, as a user would start it. Paths in `arguments` must be absolute."""
    return running([*launcher, *DNSURVEY, *arguments], log, lambda: b"listening on" in log.read_bytes())
