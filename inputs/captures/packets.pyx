"""From a captured frame down to its DNS message. Every packet has one outcome: counted, or skipped with a reason."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy, memset

from ...protocol.cursor cimport Cursor, cursor, left, take, u8, u16, u32
from ...protocol.layout cimport FLAG_QR, HEADER, Layout, read_layout
from .layers cimport (
    ANY_IP, BAD_HEADERS, FRAGMENT, IPV4, IPV6, LLC, NOT_DNS, OTHER_PORT, OUTCOMES, RESPONSE,
    TCP_DATA, TCP_RETRANSMISSION, TCP_WITHOUT_DATA, UDP_QUERY, UNKNOWN_ENCAPSULATION, WIFI_AGGREGATE, peel,
)
from .links cimport after_link
from .sinks cimport TCP, UDP, Sink
from .streams cimport Streams
from .tunnels cimport inside_ip, inside_udp

from collections import Counter

from .fragments import Fragments

# In the order of Outcome.
OUTCOME_NAMES = (
    "udp_query", "tcp_data", "fragment", "response", "tcp_without_data", "tcp_retransmission", "other_port",
    "icmp", "other_protocol", "not_ip", "unknown_link_type", "bad_headers", "not_dns", "encrypted",
    "unknown_encapsulation",
)

cdef enum:
    MAX_NESTING = 16  # tunnels and extension headers
    ID_AND_FLAGS = 4  # as much of a DNS header as shows a query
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
        self.fragments = Fragments(self.losses, port)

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
        cdef Cursor peek = frame[0]
        take(&peek, 12)
        cdef int layer = u16(&peek)
        if link_type == LINK_ETHERNET and layer in (IPV4, IPV6):  # by far the commonest frame
            frame.at = peek.at
        else:
            layer = after_link(frame, link_type)
        self.outcomes[self.descend(frame, layer)] += 1
        return 0

    cdef inline int descend(self, Cursor* c, int layer) except -1:
        """The outcome of what starts with this layer."""
        return self.ipv4(c) if layer == IPV4 else self.ipv6(c) if layer == IPV6 else self.unwrap(c, layer)

    cdef int unwrap(self, Cursor* c, int layer) except -1:
        while layer > OUTCOMES and layer not in (IPV4, IPV6, ANY_IP, WIFI_AGGREGATE) and not c.failed:
            layer = peel(c, layer)
        if c.failed:
            return BAD_HEADERS
        if layer < OUTCOMES:
            return layer
        if layer == WIFI_AGGREGATE:
            return self.aggregate(c)
        cdef Cursor peek = c[0]
        cdef int version = u8(&peek) >> 4
        if layer == ANY_IP and version not in (4, 6):
            return BAD_HEADERS if peek.failed else UNKNOWN_ENCAPSULATION
        return self.ipv4(c) if layer == IPV4 or (layer == ANY_IP and version == 4) else self.ipv6(c)

    cdef int aggregate(self, Cursor* c) except -1:
        """An IEEE 802.11 frame of several packets takes the outcome of a query among them, else of the last."""
        cdef int outcome = BAD_HEADERS, found, depth = self.depth + 1
        cdef size_t size
        cdef Cursor part
        while left(c) > 14 and depth <= MAX_NESTING:
            take(c, 12)
            size = u16(c)
            part, self.depth = c[0], depth
            _cut(&part, size)
            found = self.unwrap(&part, LLC)
            if outcome not in (UDP_QUERY, TCP_DATA):
                outcome = found
            take(c, size + (2 - size) % 4)
        # Only a checksum may be left over.
        return outcome if left(c) <= 4 or outcome in (UDP_QUERY, TCP_DATA) else BAD_HEADERS

    cdef inline void confine(self, Cursor* c, size_t size) noexcept:
        self.missing = size - min(size, left(c))
        _cut(c, size)

    cdef int ipv4(self, Cursor* c) except -1:
        cdef unsigned int start = u16(c) >> 8
        if start >> 4 == 6:  # some tunnel devices label everything as IPv4
            c.at -= 2
            return self.ipv6(c)
        cdef size_t header = 4 * (start & 15), size = u16(c)
        cdef unsigned int ident = u16(c), fragment = u16(c)
        cdef int protocol = u32(c) >> 16 & 0xFF
        cdef const uint8_t* addresses = take(c, 8)
        take(c, header - 20)
        if c.failed or start >> 4 != 4 or 0 < size < header:
            return BAD_HEADERS
        self.confine(c, size - header if size else left(c))  # 0 when the network card does the segmenting
        memset(&self.flow, 0, 32)
        memcpy(self.flow.source, addresses, 4)
        memcpy(self.flow.destination, addresses + 4, 4)
        self.flow.family = 4
        if fragment & 0x3FFF:
            return self.fragment(c, protocol, ident, 8 * (fragment & 0x1FFF), not fragment & 0x2000)
        return self.transport(c, protocol)

    cdef int ipv6(self, Cursor* c) except -1:
        cdef int version = u32(c) >> 28
        cdef size_t size = u16(c)
        cdef int protocol = u16(c) >> 8
        cdef const uint8_t* addresses = take(c, 32)
        if c.failed or version != 6:
            return BAD_HEADERS
        self.confine(c, size or left(c))
        memcpy(self.flow.source, addresses, 16)
        memcpy(self.flow.destination, addresses + 16, 16)
        self.flow.family = 6
        return self.transport(c, protocol)

    cdef int fragment(self, Cursor* c, int protocol, unsigned int ident, int offset, bint is_last) except -1:
        """The piece that completes a datagram takes the datagram's outcome."""
        if self.missing:  # it can never be whole, but its first piece shows what it is
            return FRAGMENT if offset else self.transport(c, protocol)
        key = b"%b%b%d %d" % (self.flow.source[:16], self.flow.destination[:16], protocol, ident)
        cdef bytes whole = self.fragments.add(key, protocol, offset, is_last, c.data[c.at:c.end], self.flow.seconds)
        if whole is None:
            return FRAGMENT
        cdef Cursor payload = cursor(<const uint8_t*>PyBytes_AS_STRING(whole), len(whole))
        return self.transport(&payload, protocol)

    cdef inline int transport(self, Cursor* c, int protocol) except -1:
        self.depth += 1
        if c.failed or self.depth > MAX_NESTING:
            return BAD_HEADERS
        return self.udp(c) if protocol == UDP else self.tcp(c) if protocol == TCP else self.extension(c, protocol)

    cdef int extension(self, Cursor* c, int protocol) except -1:
        cdef unsigned int word, inner, ident
        if protocol in (0, 43, 60, 140, 51):  # IPv6 options, routing, Shim6, and AH, which counts in other units
            inner, word = u8(c), u8(c)
            take(c, 4 * word + 6 if protocol == 51 else 8 * word + 6)
            return self.transport(c, inner)
        if protocol == 44:
            word = u32(c)
            ident = u32(c)
            return BAD_HEADERS if c.failed else self.fragment(c, word >> 24, ident, word & 0xFFF8, not word & 1)
        return self.unwrap(c, inside_ip(c, protocol))

    cdef inline int udp(self, Cursor* c) except -1:
        self.flow.protocol = UDP
        self.flow.source_port = u16(c)
        self.flow.destination_port = u16(c)
        cdef size_t size = u32(c) >> 16
        cdef bint to_server = self.flow.destination_port == self.port
        if c.failed or size < 8:
            return BAD_HEADERS
        if not to_server and self.flow.source_port != self.port:
            _cut(c, size - 8)
            return self.tunnel(c)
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
            if size < HEADER or not self.missing:
                return NOT_DNS
            if left(c) < ID_AND_FLAGS:
                return BAD_HEADERS
        if not message.well_formed:
            # The server had to answer it, so a record that forbids it would lock its sender out.
            self.losses["queries_cut_by_snap_length" if left(c) < size else "malformed_queries"] += 1
        self.sink.receive(&self.flow, &message, size)
        return UDP_QUERY

    cdef int tunnel(self, Cursor* c) except -1:
        cdef Cursor inside = c[0]
        cdef int layer = inside_udp(&inside, self.flow.destination_port)
        if layer != OTHER_PORT or inside.failed:
            return self.unwrap(&inside, layer)
        layer = self.unwrap(c, inside_udp(c, self.flow.source_port))
        # Any program may draw a tunnel's port as its source port.
        return OTHER_PORT if layer in (BAD_HEADERS, UNKNOWN_ENCAPSULATION) and not self.missing else layer

    cdef int tcp(self, Cursor* c) except -1:
        cdef size_t size = left(c) + self.missing
        self.flow.protocol = TCP
        self.flow.source_port = u16(c)
        self.flow.destination_port = u16(c)
        if not c.failed and self.port not in (self.flow.source_port, self.flow.destination_port):
            return OTHER_PORT
        cdef unsigned int sequence = u32(c)
        take(c, 4)
        cdef unsigned int flags = u16(c)
        cdef size_t header = 4 * (flags >> 12)
        cdef bint syn = flags & 2 != 0
        if c.failed or not 20 <= header <= size:
            return BAD_HEADERS
        take(c, header - 14)  # the snap length may have cut the options
        size -= header
        if self.flow.destination_port != self.port:
            return RESPONSE if size else TCP_WITHOUT_DATA
        if flags & 4 or not (syn or size):  # a reset's payload is not stream data
            return TCP_WITHOUT_DATA
        if self.streams.add(&self.flow, sequence, syn, c.data[c.at:c.end], size):
            return TCP_DATA
        return TCP_RETRANSMISSION if size else TCP_WITHOUT_DATA
