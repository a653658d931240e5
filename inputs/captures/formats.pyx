"""Splits a stream of pcap, pcapng or dnstap into frames. Captures of either format may follow one another."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ...protocol.cursor cimport Cursor, confined, cursor, left, take, u16, u32
from .dnstap cimport Dnstap
from .packets cimport Packets
from .sinks cimport Sink

from collections import Counter

cdef extern from *:
    uint32_t __builtin_bswap32(uint32_t) nogil

cdef enum:
    MAX_FRAME = 1 << 20
    MAX_BLOCK = 16 << 20
    MAX_INTERFACES = 4096
    BRIDGE = 4096
    SECTION = 0x0A0D0D0A
    BYTE_ORDER_MARK = 0x1A2B3C4D
    START = 2  # the control frame that opens a frame stream
    MAX_CONTROL = 512

cdef enum Format:
    UNKNOWN
    PCAP
    PCAPNG
    DNSTAP


class NotACapture(ValueError):
    pass


cdef inline bint _is_pcap(uint32_t magic) noexcept:
    return magic in (0xA1B2C3D4U, 0xA1B23C4DU, 0xA1B2CD34U)  # microseconds, nanoseconds, longer record headers


cdef struct Interface:
    int link_type
    uint64_t ticks_a_second
    int64_t offset


@cython.final
cdef class Frames:
    """Raises ValueError at damage."""

    cdef readonly bytes unread  # the start of a record whose end has not come
    cdef readonly uint64_t offset
    cdef readonly bint has_packets
    cdef Packets packets
    cdef Dnstap dnstap
    cdef double first_time
    cdef double last_time
    cdef double tick
    cdef size_t extra  # bytes in a pcap record's header beyond the usual
    cdef Format format
    cdef bint little
    cdef int link_type
    cdef int64_t seconds
    cdef uint32_t interface_count
    cdef Interface[MAX_INTERFACES] interfaces

    def __cinit__(self, Sink sink not None, int port):
        self.packets, self.dnstap, self.unread = Packets(sink, port), Dnstap(sink), b""
        self.first_time = INFINITY

    def finish(self):
        self.packets.finish()

    def take(self):
        """Frames by outcome, and losses by kind. Counting, and the span of time, then start again."""
        outcomes, losses = self.packets.take()
        entries, doubts = self.dnstap.take()
        self.first_time, self.last_time = INFINITY, 0
        return dict(Counter(outcomes) + entries), dict(Counter(losses) + doubts)

    @property
    def span(self):
        """The times of the earliest and the latest frame."""
        return (self.first_time, self.last_time) if self.last_time else (None, None)

    cdef inline void note(self, double time) noexcept:
        if time > 0:  # 0 is written where there was no clock
            self.first_time, self.last_time = min(self.first_time, time), max(self.last_time, time)

    def feed(self, bytes chunk not None):
        cdef Py_ssize_t start = 0
        if self.unread:
            # Only as much is copied as nearly always ends the record that was cut.
            start = self.records(self.unread + chunk[:BRIDGE], 0) - len(self.unread)
            if start < 0:
                chunk, start = self.unread[start:] + chunk, 0
        self.unread = chunk[self.records(chunk, start):]

    cdef Py_ssize_t records(self, bytes data, size_t start) except -1:
        """Reads the whole ones, and returns where they end."""
        cdef Cursor c = cursor(<const uint8_t*>PyBytes_AS_STRING(data), len(data))
        take(&c, start)
        while left(&c) >= 12:
            self.record(&c)
            if c.failed:
                break
            self.offset += c.at - start
            start = c.at
        return start

    @property
    def recognised(self):
        return self.format != UNKNOWN

    cdef inline uint32_t word(self, Cursor* c) noexcept:
        return __builtin_bswap32(u32(c)) if self.little else u32(c)

    cdef inline uint32_t half(self, Cursor* c) noexcept:
        return __builtin_bswap32(u16(c)) >> 16 if self.little else u16(c)

    cdef int damaged(self, str cause) except -1:
        raise ValueError(f"damaged at byte {self.offset:,}: {cause}")

    cdef inline int record(self, Cursor* c) except -1:
        """Fails the cursor if the record is not all here yet."""
        cdef Cursor peek = c[0]
        cdef uint32_t first = u32(&peek)
        if self.format == PCAP and not (first == SECTION or _is_pcap(first) or _is_pcap(__builtin_bswap32(first))):
            return self.pcap_record(c)
        return self.any_record(c)

    cdef int any_record(self, Cursor* c) except -1:
        cdef Cursor peek = c[0]
        cdef uint32_t first = u32(&peek), second = u32(&peek), third = u32(&peek)
        # A timestamp may equal a magic number, so the version or the byte-order mark must follow.
        if (_is_pcap(first) and second == 0x00020004) or (_is_pcap(__builtin_bswap32(first)) and second == 0x02000400):
            self.format, self.little, self.has_packets = PCAP, not _is_pcap(first), True
            first = self.word(c)
            self.tick, self.extra = 1e-9 if first == 0xA1B23C4DU else 1e-6, 8 if first == 0xA1B2CD34U else 0
            take(c, 16)
            self.link_type = self.word(c) & 0xFFFF
            return 0
        if self.format in (UNKNOWN, DNSTAP) and first == 0 and 4 <= second <= MAX_CONTROL and third == START:
            return self.start_frame(c)
        if first == SECTION and (third == BYTE_ORDER_MARK or __builtin_bswap32(third) == BYTE_ORDER_MARK):
            self.format, self.little, self.interface_count = PCAPNG, third != BYTE_ORDER_MARK, 0
            self.has_packets = True
        if self.format == UNKNOWN:
            if _is_pcap(first) or _is_pcap(__builtin_bswap32(first)):
                raise ValueError("this pcap file is not of version 2.4; convert it with `editcap -F pcapng`")
            raise NotACapture("this is not a pcap or pcapng capture, nor a dnstap log")
        return self.pcap_record(c) if self.format == PCAP else self.block(c) if self.format == PCAPNG else self.entry(c)

    cdef int start_frame(self, Cursor* c) except -1:
        take(c, 4)
        cdef Cursor body = confined(c, u32(c))
        if c.failed:
            return 0
        if left(&body) > 4 and b"dnstap" not in body.data[body.at:body.end]:
            raise NotACapture("this is a frame stream, but not of dnstap")
        if self.dnstap.sink.wants_responses:
            raise ValueError("this is a dnstap log, and pairing queries with responses needs a packet capture")
        self.format = DNSTAP
        return 0

    cdef int entry(self, Cursor* c) except -1:
        cdef uint32_t size = u32(c)
        cdef bint is_control = size == 0
        if is_control:
            size = u32(c)
        if size > <uint32_t>(MAX_CONTROL if is_control else MAX_FRAME):
            self.damaged(f"a dnstap frame of {size:,} bytes")
        cdef Cursor frame = confined(c, size)
        if not (c.failed or is_control):
            self.note(self.dnstap.read(&frame))
        return 0

    cdef inline int pcap_record(self, Cursor* c) except -1:
        cdef uint32_t seconds = self.word(c)
        cdef uint32_t ticks = self.word(c)
        cdef uint32_t size = self.word(c)
        take(c, 4 + self.extra)
        if size > MAX_FRAME:
            self.damaged(f"a packet of {size:,} bytes, where the limit is {<int>MAX_FRAME:,}")
        cdef Cursor frame = confined(c, size)
        if c.failed:
            return 0
        self.note(seconds + ticks * self.tick)
        return self.packets.read(&frame, self.link_type, seconds)

    cdef int block(self, Cursor* c) except -1:
        cdef uint32_t kind = self.word(c)
        cdef uint32_t size = self.word(c)
        if size < 12 or size > MAX_BLOCK or size % 4:
            self.damaged(f"a block of {size:,} bytes")
        cdef Cursor body = confined(c, size - 12)
        if self.word(c) != size:
            return 0 if c.failed else self.damaged("a block's two lengths differ")
        if kind == 1:
            return self.interface(&body)
        return self.packet_block(&body, kind) if kind in (2, 3, 6) else 0

    cdef int interface(self, Cursor* c) except -1:
        cdef Interface found = Interface(self.half(c), 1000000, 0)
        cdef Cursor value
        cdef uint32_t code, size
        take(c, 6)
        while left(c):
            code = self.half(c)
            size = self.half(c)
            value = confined(c, size)
            take(c, -size % 4)
            if code == 9 and size == 1 and not value.failed:  # if_tsresol
                power = value.data[value.at:value.end][0]
                found.ticks_a_second = min(pow(<object>(2 if power & 0x80 else 10), power & 0x7F), 1ULL << 63)
            elif code == 14 and size == 8 and not value.failed:  # if_tsoffset
                found.offset = int.from_bytes(value.data[value.at:value.end], "little" if self.little else "big", signed=True)
        if c.failed or self.interface_count == MAX_INTERFACES:
            self.damaged("an unreadable interface block, or too many")
        self.interfaces[self.interface_count] = found
        self.interface_count += 1
        return 0

    cdef int packet_block(self, Cursor* c, int kind) except -1:
        cdef uint32_t index = 0, size
        cdef uint64_t ticks = 0, rate
        if kind == 3:  # a simple block has no time, and takes the last one seen
            size = self.word(c)
            size = min(size, left(c))
        else:
            index = self.word(c) if kind == 6 else self.half(c)
            take(c, 0 if kind == 6 else 2)
            ticks = self.word(c)
            ticks = ticks << 32 | self.word(c)
            size = self.word(c)
            take(c, 4)
        cdef Cursor frame = confined(c, size)
        if c.failed or index >= self.interface_count:
            self.damaged("a packet overruns its block, or names no interface")
        if kind != 3:
            rate = self.interfaces[index].ticks_a_second
            self.seconds = ticks // rate + <uint64_t>self.interfaces[index].offset
            self.note(self.seconds + <double>(ticks % rate) / rate)
        return self.packets.read(&frame, self.interfaces[index].link_type, self.seconds)
