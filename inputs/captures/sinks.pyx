"""What is done with each DNS message found in a capture."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ...protocol.cursor cimport Cursor, cursor, u32
from ...protocol.layout cimport FLAG_QR, FLAG_TC, Layout

import contextlib
import mmap
import secrets

import numpy as np

from ...base.expiring import Expiring

cdef extern from *:
    void __builtin_prefetch(const void*) nogil

# An IPv4 address is `high` alone. An IPv6 address is two halves, signed because SQLite's integers are.
COUNTS = np.dtype([
    (name, np.int64) for name in ("day", "family", "high", "low", "udp", "cookie", "tcp", "first_minute", "last_minute")
])


cdef class Sink:
    cdef int receive(self, const Flow* flow, const Layout* message, size_t size) except -1:
        raise NotImplementedError


cdef inline uint64_t _hashed(uint64_t salt, uint64_t high, uint64_t low, uint32_t label) noexcept:
    cdef uint64_t value = (high ^ salt) * 0x9E3779B97F4A7C15ULL
    value = (value ^ value >> 32 ^ low) * 0xC2B2AE3D27D4EB4FULL
    value = (value ^ value >> 32 ^ label) * 0x9E3779B97F4A7C15ULL
    return value ^ value >> 32


@cython.final
cdef class ClientCounter(Sink):
    """Each client's queries by day, and its first and last minute, in an open-addressed table.

    Queries are entered in batches, whose slots are fetched while more packets are parsed, since
    a cache miss costs more than parsing the packet.
    """

    def __cinit__(self):
        self.salt = secrets.randbits(64)
        self.resize(1024)

    cdef int receive(self, const Flow* flow, const Layout* message, size_t size) except -1:
        cdef Waiting* query = &self.queue[self.queued]
        cdef Cursor address = cursor(flow.source, 16)
        query.high, query.low = u32(&address), 0
        if flow.family == 6:
            query.high = query.high << 32 | u32(&address)
            query.low = u32(&address)
            query.low = query.low << 32 | u32(&address)
        query.label = <uint32_t>flow.seconds // 86400 << 8 | flow.family
        query.minute = <uint32_t>flow.seconds % 86400 // 60
        query.kind = 2 if flow.protocol == TCP else message.cookie.at != 0
        query.hash = _hashed(self.salt, query.high, query.low, query.label)
        __builtin_prefetch(&self.slots[query.hash & self.mask])
        __builtin_prefetch(&self.slots[query.hash & self.mask].last_minute)  # a slot may span two cache lines
        self.queued += 1
        return self.settle() if self.queued == QUEUE else 0

    cdef int settle(self) except -1:
        cdef size_t i, count = self.queued
        self.queued = 0
        for i in range(count):
            self.enter(&self.queue[i])
        return 0

    cdef inline int enter(self, const Waiting* query) except -1:
        cdef size_t at = query.hash & self.mask
        cdef Client* slot = &self.slots[at]
        while slot.label and (slot.high != query.high or slot.low != query.low or slot.label != query.label):
            at = at + 1 & self.mask
            slot = &self.slots[at]
        if not slot.label:
            slot.high, slot.low, slot.label = query.high, query.low, query.label
            slot.first_minute = query.minute
            self.used += 1
        slot.first_minute = min(slot.first_minute, query.minute)
        slot.last_minute = max(slot.last_minute, query.minute)
        slot.queries[query.kind] += 1
        if not slot.queries[query.kind]:
            raise ValueError("one client has over 4 billion queries in a day; split the capture")
        return self.resize(2 * (self.mask + 1)) if 2 * self.used > self.mask else 0

    cdef int resize(self, size_t size) except -1:
        space = mmap.mmap(-1, size * sizeof(Client), mmap.MAP_PRIVATE)
        with contextlib.suppress(AttributeError, OSError):
            space.madvise(mmap.MADV_HUGEPAGE)  # with small pages, nearly every look-up misses the TLB too
        cdef uint8_t[::1] view = space
        cdef Client* slots = <Client*>&view[0]
        cdef size_t i, at
        for i in range(self.mask + 1 if self.slots else 0):
            if self.slots[i].label:
                at = _hashed(self.salt, self.slots[i].high, self.slots[i].low, self.slots[i].label)
                while slots[at & size - 1].label:
                    at += 1
                slots[at & size - 1] = self.slots[i]
        self.space, self.slots, self.mask = space, slots, size - 1
        return 0

    def take(self):
        """The counts so far, in no order. Counting then starts again."""
        cdef size_t i, row = 0
        cdef Client* slot
        self.settle()
        result = np.empty((self.used, len(COUNTS)), np.int64)
        cdef int64_t[:, ::1] out = result
        for i in range(self.mask + 1):
            slot = &self.slots[i]
            if slot.label:
                out[row, 0], out[row, 1] = slot.label >> 8, slot.label & 0xFF
                out[row, 2], out[row, 3] = <int64_t>slot.high, <int64_t>slot.low
                out[row, 4], out[row, 5], out[row, 6] = slot.queries[0], slot.queries[1], slot.queries[2]
                out[row, 7], out[row, 8] = slot.first_minute, slot.last_minute
                slot[0] = Client(0, 0, 0, [0, 0, 0], 0, 0)
                row += 1
        self.used = 0
        return result.view(COUNTS).ravel()


@cython.final
cdef class SizePairs(Sink):
    """Pairs each UDP query with its response, and counts the pairs by their two sizes."""

    cdef readonly dict pairs
    cdef readonly long queries
    cdef readonly long unmatched_responses
    cdef readonly long truncated
    cdef readonly long with_rrsig
    cdef object waiting

    def __cinit__(self):
        self.wants_responses = True
        self.pairs = {}
        self.waiting = Expiring(1 << 18)

    cdef int receive(self, const Flow* flow, const Layout* message, size_t size) except -1:
        if flow.protocol != UDP:
            return 0
        cdef bytes source = b"%b%d " % (flow.source[:16], flow.source_port)
        cdef bytes destination = b"%b%d " % (flow.destination[:16], flow.destination_port)
        if not message.flags & FLAG_QR:
            self.queries += 1
            self.waiting.put(b"%b%b%d" % (source, destination, message.id), size, flow.seconds + 30)
            return 0
        cdef bytes key = b"%b%b%d" % (destination, source, message.id)
        query_size = self.waiting.get(key, flow.seconds)
        self.waiting.discard(key)
        if query_size is None:
            self.unmatched_responses += 1
        elif message.flags & FLAG_TC:
            self.truncated += 1
        else:
            self.with_rrsig += message.has_rrsig
            self.pairs[query_size, size] = self.pairs.get((query_size, size), 0) + 1
        return 0
