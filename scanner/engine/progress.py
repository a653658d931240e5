"""What a scan tells its user while it runs."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from .plan import Plan

log = logging.getLogger(__name__)

FIRST_LINE_AFTER, LINE_INTERVAL = 5.0, 60.0


@contextlib.contextmanager
def progress(plan: Plan, state: Callable[[], tuple[int, str]]) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the time. `state` gives the position and a remark.

    On a terminal there is a bar, and else a plain line now and then.
    """
    if sys.stderr.isatty():
        with logging_redirect_tqdm(), tqdm(total=plan.size, initial=plan.position, unit=" targets") as bar:

            def draw(_: float) -> None:
                position, remark = state()
                bar.set_postfix_str(remark, refresh=False)
                bar.update(position - bar.n)

            yield draw
            draw(0)
        return
    due = time.monotonic() + FIRST_LINE_AFTER

    def write(now: float) -> None:
        nonlocal due
        if now >= due:
            due, (position, remark) = now + LINE_INTERVAL, state()
            log.info(
                "%s of %s targets (%.1f%%), %s", f"{position:,}", f"{plan.size:,}", 100 * position / plan.size, remark
            )

    yield write
    write(due)
