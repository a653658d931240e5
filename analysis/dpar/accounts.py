"""Tables, cautions and notes that account for every packet of an ingest."""

from collections.abc import Iterator, Mapping, Sequence

from ...inputs.captures.unread import Unread, unread_by_cause
from ..views.cautions import Caution
from ..views.sections import Table, percent

_NAMED_FILES = 5

_OUTCOMES = {
    "udp_query": "Counted: query over UDP",
    "tcp_query": "Counted: logged query over TCP, TLS, HTTPS or QUIC",
    "response_for_query": "Counted: logged response, in place of its query",
    "tcp_data": "Read for queries: TCP data",
    "fragment": "Read for queries: IP fragment",
    "response": "Skipped: response",
    "tcp_without_data": "Skipped: TCP without data",
    "tcp_retransmission": "Skipped: TCP retransmission",
    "other_port": "Skipped: another port",
    "icmp": "Skipped: ICMP",
    "other_protocol": "Skipped: neither UDP nor TCP",
    "not_ip": "Skipped: not IP",
    "not_dns": "Skipped: shorter than a DNS header",
    "outgoing_entry": "Skipped: logged query that the server itself sent, or its response",
    "other_entry": "Skipped: logged update, or another kind of entry",
    "encrypted": "Not looked into: encrypted tunnel or link",
    "unknown_encapsulation": "Not looked into: unknown encapsulation",
    "unknown_link_type": "Not looked into: unknown link type",
    "bad_headers": "Not looked into: damaged or cut headers",
    "bad_entry": "Not looked into: log entry that is damaged or names no client",
}
_CAUSES = {
    "encrypted": "encrypted",
    "unknown_encapsulation": "in an unknown encapsulation",
    "unknown_link_type": "of an unknown link type",
    "bad_headers": "with damaged or cut headers",
    "bad_entry": "damaged or without a client",
    "incomplete_datagrams": "in fragments that never became whole",
    "tcp_segments_cut_by_snap_length": "cut by the snap length",
}
_LOSSES = {
    "incomplete_datagrams": "fragmented datagrams, queries or not, never became whole",
    "incomplete_responses": "incomplete datagrams are responses, and hide no query",
    "malformed_queries": "UDP queries are malformed beyond their header, and are counted as tshark counts them",
    "tcp_gaps": "gaps in TCP streams may hide queries",
    "tcp_unread_bytes": "bytes of TCP data were in no whole query",
    "queries_cut_by_snap_length": "queries were cut by the capture's snap length, so their cookies may be missed",
    "tcp_queries_cut_by_snap_length": "TCP queries were cut by the capture's snap length, and count by their headers",
    "tcp_segments_cut_by_snap_length": "TCP segments were cut by the capture's snap length where it may hide queries",
    "unknown_cookies": "logged UDP queries lack their bytes, so their cookies are unknown; they count as having none",
    "unknown_transports": "logged queries name no transport, so their cookies are unknown too; they count as plain UDP",
    "unlogged_queries": "logged responses are to a kind of query that their log lacks, so those queries are missing",
}
# The other losses leave every figure as it is, or are weighed among the unread packets.
_HIDE_COOKIES_OR_QUERIES = (
    "queries_cut_by_snap_length",
    "unknown_cookies",
    "unknown_transports",
    "unlogged_queries",
    "tcp_gaps",
)
_NOTABLE_GAPS = 0.001  # for each packet


def unread_packets(outcomes: Mapping[str, int], losses: Mapping[str, int]) -> int:
    """How many of a capture's packets could hide queries but could not be read, from its `fates` and `losses`."""
    return sum(unread_by_cause(outcomes, losses).values())


def packets_table(packets: Mapping[str, int]) -> Table:
    rows = [(label, packets[outcome]) for outcome, label in _OUTCOMES.items() if outcome in packets]
    return Table("Packets", ("Fate", "Count"), [*rows, ("All", sum(packets.values()))])


def capture_cautions(
    unread: Sequence[Unread], packets: Mapping[str, int], losses: Mapping[str, int], cut_short: int
) -> Iterator[Caution]:
    """Each way in which reading the captures may have missed queries or cookies."""
    if cut_short:
        yield Caution("cut_short", f"{cut_short:,} capture(s) were cut short.")
    yield from (Caution("unread_packets", text) for text in _unread_texts(unread))
    yield from (Caution("incomplete_log", text) for text in _log_texts(packets))
    yield from (Caution(name, _loss_text(name, losses)) for name in _notable_losses(packets, losses))


def loss_notes(packets: Mapping[str, int], losses: Mapping[str, int]) -> list[str]:
    """The losses that are no reason for doubt."""
    notable = _notable_losses(packets, losses)
    return [_loss_text(name, losses) for name in _LOSSES if losses.get(name) and name not in notable]


def _notable_losses(packets: Mapping[str, int], losses: Mapping[str, int]) -> list[str]:
    harmless = {"tcp_gaps": _NOTABLE_GAPS * sum(packets.values())}
    return [name for name in _HIDE_COOKIES_OR_QUERIES if losses.get(name, 0) > harmless.get(name, 0)]


def _loss_text(name: str, losses: Mapping[str, int]) -> str:
    return f"{losses[name]:,} {_LOSSES[name]}."


def _unread_texts(files: Sequence[Unread]) -> Iterator[str]:
    """A sentence for each of the files with the most unread packets, and one for the rest."""
    worst = sorted(files, key=lambda file: -file["unread"])
    for file in worst[:_NAMED_FILES]:
        causes = ", ".join(f"{count:,} {_CAUSES[name]}" for name, count in file["causes"].items())
        yield (
            f"{file['file']}: {file['unread']:,} of {file['packets']:,} packets "
            f"({percent(file['unread'] / max(file['packets'], file['unread']))}) could not be looked into, "
            f"so queries and clients may be missing: {causes}."
        )
    if rest := worst[_NAMED_FILES:]:
        unread = sum(file["unread"] for file in rest)
        yield f"In {len(rest):,} more file(s), {unread:,} packets could not be looked into; the JSON names them."


def _log_texts(packets: Mapping[str, int]) -> Iterator[str]:
    """A sentence for each way in which dnstap logs were not logs of the queries received."""
    if count := packets.get("response_for_query"):
        yield (
            f"{count:,} queries are counted from their responses, since their dnstap log holds no queries. "
            "Those that the server did not answer are missing."
        )
    if packets.get("outgoing_entry") and not any(map(packets.get, ("udp_query", "tcp_query", "response_for_query"))):
        yield "The dnstap log holds only what the server itself asked. Have it log client or authoritative queries."
