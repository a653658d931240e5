"""How much the captures can say about a network's clients. A strict policy locks out any client that they missed."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Row

from .accounts import unread_packets
from .periods import Period
from .selection import DAY, Chosen, site_of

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
    seconds = sum(last - first for first, last in _stretches(rows, chosen.period))
    if any(row.first_time is None for row in rows):
        seen = {tally.day for tally in chosen.tallies}
        seconds = max(seconds, 24 * HOUR * sum({day - 1, day + 1} <= seen for day in seen))
    return CaptureEvidence(
        hours=seconds / HOUR,
        packets=sum(sum(row.fates.values()) for row in rows),
        unread_packets=sum(unread_packets(row.fates, row.losses) for row in rows),
    )


def _stretches(captures: Iterable[Row[Any]], period: Period) -> list[list[float]]:
    """The first and last time of each unbroken run of captures, within the period."""
    start, end = DAY * period.first, DAY * (period.last + 1)
    spans = ((max(row.first_time, start), min(row.last_time, end)) for row in captures if row.first_time is not None)
    stretches: list[list[float]] = []
    for first, last in sorted(spans):
        if stretches and first - stretches[-1][1] < _BRIDGED_GAP:
            stretches[-1][1] = max(stretches[-1][1], last)
        else:
            stretches.append([first, last])
    return stretches


def site_stretches(chosen: Chosen) -> list[list[float]]:
    """The same, of each site by itself."""
    sites: defaultdict[tuple[str, str | None], list[Row[Any]]] = defaultdict(list)
    for row in chosen.captures:
        sites[row.source, site_of(row)].append(row)
    return [stretch for rows in sites.values() for stretch in _stretches(rows, chosen.period)]
