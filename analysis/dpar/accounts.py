"""Tables and warnings that account for every packet of an ingest."""

from collections.abc import Iterator, Mapping

from ..report.views import Table

_OUTCOMES = {
    "udp_query": "Counted: query over UDP",
    "tcp_data": "Read for queries: TCP data",
    "fragment": "Read for queries: IP fragment",
    "response": "Skipped: response",
    "tcp_without_data": "Skipped: TCP without data",
    "tcp_retransmission": "Skipped: TCP retransmission",
    "other_port": "Skipped: another port",
    "icmp": "Skipped: ICMP",
    "other_protocol": "Skipped: neither UDP nor TCP",
    "not_ip": "Skipped: not IP",
    "unknown_link_type": "Skipped: unknown link type",
    "bad_headers": "Skipped: damaged or cut headers",
    "not_dns": "Skipped: shorter than a DNS header",
}
_LOSSES = {
    "incomplete_datagrams": "fragmented datagrams, queries or not, never became whole",
    "malformed_queries": "UDP queries are malformed beyond their header, and are counted as tshark counts them",
    "tcp_gaps": "gaps in TCP streams may hide queries",
    "tcp_unread_bytes": "bytes of TCP data were in no whole query",
    "queries_cut_by_snap_length": "queries were cut by the capture's snap length, so their cookies may be missed",
}


def packets_table(packets: Mapping[str, int]) -> Table:
    rows = [(label, packets[outcome]) for outcome, label in _OUTCOMES.items() if outcome in packets]
    return Table("Packets", ("Fate", "Count"), [*rows, ("All", sum(packets.values()))])


def loss_cautions(losses: Mapping[str, int]) -> Iterator[str]:
    """A sentence for each kind of loss that occurred."""
    return (f"{losses[name]:,} {text}." for name, text in _LOSSES.items() if losses.get(name))
