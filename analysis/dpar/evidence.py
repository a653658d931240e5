"""How much the captures can say about a network's clients. A strict policy locks out any client that they missed."""

from dataclasses import dataclass

from .accounts import unread_packets
from .selection import DAY, Chosen

HOUR = 3600
_BRIDGED_GAP = HOUR  # a shorter one between two files is a quiet spell, and a longer one a time without capture


@dataclass(frozen=True)
class Demands:
    """What must stand behind any policy stricter than `udp`."""

    hours: float = 12
    queries: int = 50  # from each subnet
    unread: float = 0  # the largest share of packets that may have gone unread
    allow_none: bool = False


@dataclass(frozen=True)
class CaptureEvidence:
    hours: float  # for which the captures ran; a lower bound where they were counted without their times
    packets: int
    unread_packets: int

    def shortfall(self, demands: Demands) -> str | None:
        """Why these captures justify no strict policy at all."""
        if self.unread_packets > demands.unread * self.packets:
            return f"{self.unread_packets:,} packets could not be read, and may hide clients (--max-unread)"
        if self.hours < demands.hours:
            return f"the capture is shorter than {demands.hours:g} hours (--min-hours)"
        return None


def evidence_of(chosen: Chosen) -> CaptureEvidence:
    rows = chosen.captures
    start, end = DAY * chosen.period.first, DAY * (chosen.period.last + 1)
    spans = [(max(row.first_time, start), min(row.last_time, end)) for row in rows if row.first_time is not None]
    seconds = _covered(sorted(spans))
    if any(row.first_time is None for row in rows):
        seen = {tally.day for tally in chosen.tallies}
        seconds = max(seconds, 24 * HOUR * sum({day - 1, day + 1} <= seen for day in seen))
    return CaptureEvidence(
        hours=seconds / HOUR,
        packets=sum(sum(row.fates.values()) for row in rows),
        unread_packets=sum(unread_packets(row.fates, row.losses) for row in rows),
    )


def _covered(spans: list[tuple[float, float]]) -> float:
    total, reached = 0.0, float("-inf")
    for first, last in spans:
        total += max(0, last - (reached if first - reached < _BRIDGED_GAP else first))
        reached = max(reached, last)
    return total
