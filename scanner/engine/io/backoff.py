"""Lowers the rate while a local queue drops probes, and raises it again when that stops."""

import math

from .sender import Sender

INTERVAL = 0.25
LEAST_RATE = 10.0
HARMLESS_SHARE = 0.02  # a few drops at any rate would otherwise slow the scan to a crawl


class Backoff:
    """With no rate limit it does nothing: waiting to send the dropped probe again is then the only brake."""

    def __init__(self, sender: Sender, rate: float, now: float) -> None:
        self.rate = self._asked = self._most = rate
        self._sender = sender
        self._since, self._sent, self._drops = now, 0, 0

    @property
    def is_slowed(self) -> bool:
        return self.rate < self._asked

    def ask(self, rate: float) -> None:
        """For this rate from now on, or the user's if that is lower."""
        asked = min(self._most or math.inf, rate)
        asked = 0 if asked == math.inf else asked
        self.rate, self._asked = min(self.rate, asked) if self.is_slowed else asked, asked
        self._sender.set_rate(self.rate)

    def adjust(self, now: float) -> None:
        sender = self._sender
        if not self._asked or now - self._since < INTERVAL:
            return
        sent, drops = sender.sent - self._sent, sender.queue_drops - self._drops
        achieved = sent / (now - self._since)
        wanted = 1.1 * self.rate if drops <= HARMLESS_SHARE * sent else max(0.9 * achieved, self.rate / 2, LEAST_RATE)
        self.rate = min(self._asked, wanted)
        sender.set_rate(self.rate)
        self._since, self._sent, self._drops = now, sender.sent, sender.queue_drops
