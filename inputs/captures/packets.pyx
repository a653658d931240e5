"""From a captured frame down to its DNS message. Every packet has one outcome: counted, or skipped with a reason."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy, memset

from ...protocol.cursor cimport Cursor, cursor, left, take, u8, u16, u32
from ...protocol.layout cimport FLAG_QR, HEADER, Layout, read_layout
from .sinks cimport TCP, UDP, Sink
from .streams cimport Streams

from collections import Counter

from .fragments import Fragments

# In the order of Outcome.
OUTCOME_NAMES = (
    "udp_query", "tcp_data", "fragment", "response", "tcp_without_data", "tcp_retransmission", "other_port",
    "icmp", "other_protocol", "not_ip", "unknown_link_type", "bad_headers", "not_dns",
)

cdef enum:
    MAX_NESTING = 16  # tunnels and extension headers
    ETHER_IPV4 = 0x0800
    ETHER_IPV6 = 0x86DD
    BY_VERSION = -1
    LINK_ETHERNET = 1


cdef inline void _cut(Cursor* c, size_t size) noexcept:
    """Leaves out link padding. A capture with a short snap length holds less than `size`."""
    c.end = min(c.end, c.at + size)


@cython.final
cdef class Packets:
    """Hands the DNS messages in captured frames to a sink, and accounts for every frame."""

    def __cinit__(self, Sink sink not None, int port):
        self.sink, self.port = sink, port
        self.losses = Counter()
        self.streams = Streams(sink, self.losses)
        self.fragments = Fragments(self.losses)

    def finish(self):
        self.streams.finish()
        self.fragments.finish()

    def take(self):
        """Packets by outcome, and losses by kind. Counting then starts again."""
        outcomes = {name: self.outcomes[i] for i, name in enumerate(OUTCOME_NAMES) if self.outcomes[i]}
        losses = dict(+self.losses)
        memset(self.outcomes, 0, sizeof(self.outcomes))
        self.losses.clear()
        return outcomes, losses

    cdef int read(self, Cursor* frame, int link_type, int64_t seconds) except -1:
        self.flow.seconds = seconds
        self.depth = 0
        self.outcomes[self.link(frame, link_type)] += 1
        return 0

    cdef int link(self, Cursor* c, int link_type) except -1:
        """Link types are tcpdump.org's."""
        cdef int ether_type = BY_VERSION
        if link_type == LINK_ETHERNET:
            take(c, 12)
            ether_type = u16(c)
        elif link_type == 113:  # Linux cooked
            take(c, 14)
            ether_type = u16(c)
        elif link_type == 276:  # Linux cooked, version 2
            ether_type = u16(c)
            take(c, 18)
        elif link_type in (0, 108):  # BSD loopback, whose family numbers differ by system
            take(c, 4)
        elif link_type not in (12, 14, 101, 228, 229):  # raw IP
            return UNKNOWN_LINK_TYPE
        return self.network(c, ether_type)

    cdef int network(self, Cursor* c, int ether_type) except -1:
        while ether_type in (0x8100, 0x88A8, 0x9100):  # VLAN tags
            ether_type = u32(c) & 0xFFFF
        cdef Cursor peek = c[0]
        cdef int version = u8(&peek) >> 4
        if peek.failed:
            return BAD_HEADERS
        if version == 4 and ether_type in (ETHER_IPV4, BY_VERSION):
            return self.ipv4(c)
        if version == 6 and ether_type in (ETHER_IPV6, BY_VERSION):
            return self.ipv6(c)
        return BAD_HEADERS if ether_type in (ETHER_IPV4, ETHER_IPV6) else NOT_IP

    cdef int ipv4(self, Cursor* c) except -1:
        cdef size_t header = 4 * (u16(c) >> 8 & 15), size = u16(c)
        cdef unsigned int ident = u16(c), fragment = u16(c)
        cdef int protocol = u32(c) >> 16 & 0xFF
        cdef const uint8_t* addresses = take(c, 8)
        take(c, header - 20)
        if c.failed or 0 < size < header:
            return BAD_HEADERS
        if size:  # 0 when the network card does the segmenting
            _cut(c, size - header)
        memset(&self.flow, 0, 32)
        memcpy(self.flow.source, addresses, 4)
        memcpy(self.flow.destination, addresses + 4, 4)
        self.flow.family = 4
        if fragment & 0x3FFF:
            return self.fragment(c, protocol, ident, 8 * (fragment & 0x1FFF), not fragment & 0x2000)
        return self.transport(c, protocol)

    cdef int ipv6(self, Cursor* c) except -1:
        take(c, 4)
        cdef size_t size = u16(c)
        cdef int protocol = u16(c) >> 8
        cdef const uint8_t* addresses = take(c, 32)
        if c.failed:
            return BAD_HEADERS
        if size:
            _cut(c, size)
        memcpy(self.flow.source, addresses, 16)
        memcpy(self.flow.destination, addresses + 16, 16)
        self.flow.family = 6
        return self.transport(c, protocol)

    cdef int fragment(self, Cursor* c, int protocol, unsigned int ident, int offset, bint is_last) except -1:
        """The piece that completes a datagram takes the datagram's outcome."""
        key = b"%b%b%d %d" % (self.flow.source[:16], self.flow.destination[:16], protocol, ident)
        cdef bytes whole = self.fragments.add(key, offset, is_last, c.data[c.at:c.end], self.flow.seconds)
        if whole is None:
            return FRAGMENT
        cdef Cursor payload = cursor(<const uint8_t*>PyBytes_AS_STRING(whole), len(whole))
        return self.transport(&payload, protocol)

    cdef int transport(self, Cursor* c, int protocol) except -1:
        cdef unsigned int word, inner, ident
        self.depth += 1
        if c.failed or self.depth > MAX_NESTING:
            return BAD_HEADERS
        if protocol == UDP:
            return self.udp(c)
        if protocol == TCP:
            return self.tcp(c)
        if protocol in (0, 43, 60, 51):  # IPv6 options, routing, and AH, which counts in other units
            inner, word = u8(c), u8(c)
            take(c, 4 * word + 6 if protocol == 51 else 8 * word + 6)
            return self.transport(c, inner)
        if protocol == 44:
            word = u32(c)
            ident = u32(c)
            return BAD_HEADERS if c.failed else self.fragment(c, word >> 24, ident, word & 0xFFF8, not word & 1)
        if protocol in (4, 41):
            return self.network(c, BY_VERSION)
        if protocol == 47:  # GRE (RFC 2784, RFC 2890)
            word = u16(c)
            inner = u16(c)
            if word & 0x4007:
                return OTHER_PROTOCOL
            take(c, 4 * ((word >> 15) + (word >> 13 & 1) + (word >> 12 & 1)))
            if inner == 0x88BE and word & 0x1000:  # ERSPAN II has a header of its own
                take(c, 8)
            return self.link(c, LINK_ETHERNET) if inner in (0x6558, 0x88BE) else self.network(c, inner)
        return ICMP if protocol in (1, 58) else OTHER_PROTOCOL

    cdef int udp(self, Cursor* c) except -1:
        self.flow.protocol = UDP
        self.flow.source_port = u16(c)
        self.flow.destination_port = u16(c)
        cdef size_t size = u32(c) >> 16
        cdef bint to_server = self.flow.destination_port == self.port
        if c.failed or size < 8:
            return BAD_HEADERS
        if not to_server and self.flow.source_port != self.port:
            return OTHER_PORT
        if not to_server and not self.sink.wants_responses:
            return RESPONSE
        size -= 8
        _cut(c, size)
        cdef Layout message = self.blank
        read_layout(c.data + c.at, left(c), &message)
        if message.flags & FLAG_QR or not to_server:
            if self.sink.wants_responses and message.flags & FLAG_QR and self.flow.source_port == self.port:
                self.sink.receive(&self.flow, &message, size)
            return RESPONSE
        if left(c) < HEADER:
            return NOT_DNS
        if not message.well_formed:
            # The server had to answer it, so a record that forbids it would lock its sender out.
            self.losses["queries_cut_by_snap_length" if left(c) < size else "malformed_queries"] += 1
        self.sink.receive(&self.flow, &message, size)
        return UDP_QUERY

    cdef int tcp(self, Cursor* c) except -1:
        self.flow.protocol = TCP
        self.flow.source_port = u16(c)
        self.flow.destination_port = u16(c)
        cdef unsigned int sequence = u32(c)
        take(c, 4)
        cdef unsigned int flags = u16(c)
        cdef bint syn = flags & 2 != 0
        take(c, 4 * (flags >> 12) - 14)
        if c.failed or flags >> 12 < 5:
            return BAD_HEADERS
        if self.flow.destination_port != self.port:
            if self.flow.source_port != self.port:
                return OTHER_PORT
            return RESPONSE if left(c) else TCP_WITHOUT_DATA
        if flags & 4 or not (syn or left(c)):  # a reset's payload is not stream data
            return TCP_WITHOUT_DATA
        if self.streams.add(&self.flow, sequence, syn, c.data[c.at:c.end]):
            return TCP_DATA
        return TCP_RETRANSMISSION if left(c) else TCP_WITHOUT_DATA
