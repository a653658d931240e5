"""Splits a stream of pcap or pcapng into frames. Files of either format may follow one another."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ...protocol.cursor cimport Cursor, confined, cursor, left, take, u16, u32
from .packets cimport Packets

cdef extern from *:
    uint32_t __builtin_bswap32(uint32_t) nogil

cdef enum:
    MAX_FRAME = 1 << 20
    MAX_BLOCK = 16 << 20
    MAX_INTERFACES = 4096
    BRIDGE = 4096
    SECTION = 0x0A0D0D0A
    BYTE_ORDER_MARK = 0x1A2B3C4D

cdef enum Format:
    UNKNOWN
    PCAP
    PCAPNG


class NotACapture(ValueError):
    pass


cdef inline bint _is_pcap(uint32_t magic) noexcept:
    return magic == 0xA1B2C3D4U or magic == 0xA1B23C4DU  # microseconds, nanoseconds


cdef struct Interface:
    int link_type
    uint64_t ticks_a_second
    int64_t offset


@cython.final
cdef class Frames:
    """Raises ValueError at damage."""

    cdef readonly bytes unread  # the start of a record whose end has not come
    cdef readonly uint64_t offset
    cdef Packets packets
    cdef Format format
    cdef bint little
    cdef int link_type
    cdef int64_t seconds
    cdef uint32_t interface_count
    cdef Interface[MAX_INTERFACES] interfaces

    def __cinit__(self, Packets packets not None):
        self.packets, self.unread = packets, b""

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
        cdef uint32_t first = u32(&peek), second = u32(&peek), third = u32(&peek)
        # A timestamp may equal a magic number, so the version or the byte-order mark must follow.
        if (_is_pcap(first) and second == 0x00020004) or (_is_pcap(__builtin_bswap32(first)) and second == 0x02000400):
            self.format, self.little = PCAP, not _is_pcap(first)
            take(c, 20)
            self.link_type = self.word(c) & 0xFFFF
            return 0
        if first == SECTION and (third == BYTE_ORDER_MARK or __builtin_bswap32(third) == BYTE_ORDER_MARK):
            self.format, self.little, self.interface_count = PCAPNG, third != BYTE_ORDER_MARK, 0
        if self.format == UNKNOWN:
            raise NotACapture("this is not a pcap or pcapng capture")
        return self.pcap_record(c) if self.format == PCAP else self.block(c)

    cdef inline int pcap_record(self, Cursor* c) except -1:
        cdef uint32_t seconds = self.word(c)
        take(c, 4)
        cdef uint32_t size = self.word(c)
        take(c, 4)
        if size > MAX_FRAME:
            self.damaged(f"a packet of {size:,} bytes, where the limit is {<int>MAX_FRAME:,}")
        cdef Cursor frame = confined(c, size)
        return 0 if c.failed else self.packets.read(&frame, self.link_type, seconds)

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
        cdef uint64_t ticks = 0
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
            self.seconds = ticks // self.interfaces[index].ticks_a_second + <uint64_t>self.interfaces[index].offset
        return self.packets.read(&frame, self.interfaces[index].link_type, self.seconds)
