"""Tells the packets that could hide queries from those that were rightly skipped."""

from collections.abc import Mapping
from typing import TypedDict

NOTABLE_SHARE = 0.01

UNREAD_OUTCOMES = ("encrypted", "unknown_encapsulation", "unknown_link_type", "bad_headers", "bad_entry")
_WITH_QUERIES = ("udp_query", "tcp_data", "tcp_query", "response_for_query")


class Unread(TypedDict):
    """A file of which a notable share could not be looked into."""

    file: str
    packets: int
    unread: int
    causes: dict[str, int]


def unread_by_cause(outcomes: Mapping[str, int], losses: Mapping[str, int]) -> dict[str, int]:
    """The packets that could not be looked into. A datagram that never became whole counts as one."""
    causes = {name: outcomes.get(name, 0) for name in UNREAD_OUTCOMES}
    causes["incomplete_datagrams"] = losses.get("incomplete_datagrams", 0) - losses.get("incomplete_responses", 0)
    causes["tcp_segments_cut_by_snap_length"] = losses.get("tcp_segments_cut_by_snap_length", 0)
    return {name: count for name, count in causes.items() if count > 0}


def notably_unread(file: str, outcomes: Mapping[str, int], losses: Mapping[str, int]) -> Unread | None:
    """The file's unread packets, if they are a notable share of it, or if it gave no query."""
    causes, packets = unread_by_cause(outcomes, losses), sum(outcomes.values())
    unread = sum(causes.values())
    if unread and (unread >= NOTABLE_SHARE * packets or not any(map(outcomes.get, _WITH_QUERIES))):
        return Unread(file=file, packets=packets, unread=unread, causes=causes)
    return None
