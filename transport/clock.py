"""Notices when the wall clock is stepped, which puts stored times out of order and voids challenges."""

import logging
import time

log = logging.getLogger(__name__)

_LEAST_STEP = 2.0


class ClockWatch:
    def __init__(self) -> None:
        self.steps = 0
        self._offset = time.time() - time.monotonic()

    def check(self) -> None:
        before, self._offset = self._offset, time.time() - time.monotonic()
        if abs(step := self._offset - before) >= _LEAST_STEP:
            self.steps += 1
            log.warning("the clock stepped by %+.0f s; challenges under way may be lost", step)
