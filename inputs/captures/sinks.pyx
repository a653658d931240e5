"""What is done with each DNS message found in a capture."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from ...protocol.cursor cimport Cursor, cursor, u32
from ...protocol.layout cimport FLAG_QR, FLAG_TC, Layout

import contextlib
import mmap
import secrets

import numpy as np

from ...base.expiring import Expiring

cdef extern from *:
    void __builtin_prefetch(const void*) nogil

cdef enum:
    BUCKETS = 1 << 17  # of recent IPv4 clients
    WAYS = 4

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


cdef object _zeroed(size_t size):
    space = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):
        space.madvise(mmap.MADV_HUGEPAGE)  # with small pages, nearly every look-up misses the TLB too
    return space


@cython.final
cdef class ClientCounter(Sink):
    """Each client's queries by day, and its first and last minute, in an open-addressed table.

    A cache miss costs more than parsing a packet, so there are two tricks. Counts are entered in batches, whose slots
    are all fetched at once. And IPv4 clients are first counted in a table of small slots, from which
    they move on only when their bucket or a count is full.
    """

    def __cinit__(self):
        self.salt = secrets.randbits(64)
        self.resize(1024)
        self.recent_space = _zeroed(BUCKETS * WAYS * sizeof(RecentClient))
        cdef uint8_t[::1] view = self.recent_space
        self.recent = <RecentClient*>&view[0]

    cdef int receive(self, const Flow* flow, const Layout* message, size_t size) except -1:
        cdef Cursor address = cursor(flow.source, 16)
        cdef uint32_t day = <uint32_t>flow.seconds // 86400, first_word = u32(&address)
        cdef uint16_t minute = <uint32_t>flow.seconds % 86400 // 60
        cdef int kind = 2 if flow.protocol == TCP else message.cookie.at != 0
        cdef RecentClient* bucket
        if flow.family == 4:
            bucket = self.recent + _hashed(self.salt, first_word, 0, day) % BUCKETS * WAYS
            self.ipv4_queue[self.ipv4_queued] = Ipv4Query(bucket, first_word, day + 1, minute, kind)
            self.ipv4_queued += 1
            return self.settle_ipv4() if self.ipv4_queued == QUEUE else 0
        cdef Client counts
        counts.high = <uint64_t>first_word << 32 | u32(&address)
        counts.low = u32(&address)
        counts.low = counts.low << 32 | u32(&address)
        counts.label, counts.first_minute, counts.last_minute = day << 8 | 6, minute, minute
        counts.queries[0], counts.queries[1], counts.queries[2] = kind == 0, kind == 1, kind == 2
        return self.add(&counts)

    cdef int settle_ipv4(self) except -1:
        cdef size_t i, way, found, count = self.ipv4_queued
        cdef Ipv4Query* query
        cdef RecentClient* slot
        self.ipv4_queued = 0
        for i in range(count):
            __builtin_prefetch(self.ipv4_queue[i].bucket)
        for i in range(count):
            query, found = &self.ipv4_queue[i], 0
            for way in range(WAYS):  # without a branch, which could not be predicted
                found += (way + 1) * ((query.bucket[way].address == query.address) & (query.bucket[way].day == query.day))
            slot = &query.bucket[found - 1] if found else self.admit(query)
            slot.first_minute = min(slot.first_minute, query.minute)
            slot.last_minute = max(slot.last_minute, query.minute)
            slot.queries[query.kind] += 1
            if slot.queries[query.kind] == 0xFFFF:
                self.evict(slot)
        return 0

    cdef RecentClient* admit(self, const Ipv4Query* query) except NULL:
        """Gives a new client an empty slot of its bucket, or else another's."""
        cdef size_t way = 0
        while way < WAYS and query.bucket[way].day:
            way += 1
        if way == WAYS:
            way = self.evictions % WAYS
            self.evict(&query.bucket[way])
        cdef RecentClient* slot = &query.bucket[way]
        slot.address, slot.day, slot.first_minute = query.address, query.day, query.minute
        return slot

    cdef int evict(self, RecentClient* slot) except -1:
        cdef Client counts
        counts.high, counts.low, counts.label = slot.address, 0, <uint32_t>(slot.day - 1) << 8 | 4
        counts.first_minute, counts.last_minute = slot.first_minute, slot.last_minute
        for kind in range(3):
            counts.queries[kind] = slot.queries[kind]
        memset(slot, 0, sizeof(RecentClient))
        self.evictions += 1
        return self.add(&counts)

    cdef inline int add(self, const Client* counts) except -1:
        cdef uint64_t hashed = _hashed(self.salt, counts.high, counts.low, counts.label)
        self.queue[self.queued], self.hashes[self.queued] = counts[0], hashed
        self.queued += 1
        return self.settle() if self.queued == QUEUE else 0

    cdef int settle(self) except -1:
        cdef size_t i, count = self.queued
        self.queued = 0
        for i in range(count):
            __builtin_prefetch(&self.slots[self.hashes[i] & self.mask])
            __builtin_prefetch(&self.slots[self.hashes[i] & self.mask].last_minute)  # a slot may span two cache lines
        for i in range(count):
            self.enter(&self.queue[i], self.hashes[i])
        return 0

    cdef inline int enter(self, const Client* counts, uint64_t hashed) except -1:
        cdef size_t at = hashed & self.mask
        cdef Client* slot = &self.slots[at]
        cdef int kind
        while slot.label and (slot.high != counts.high or slot.low != counts.low or slot.label != counts.label):
            at = at + 1 & self.mask
            slot = &self.slots[at]
        if not slot.label:
            slot[0] = counts[0]
            self.used += 1
            return self.resize(2 * (self.mask + 1)) if 2 * self.used > self.mask else 0
        slot.first_minute = min(slot.first_minute, counts.first_minute)
        slot.last_minute = max(slot.last_minute, counts.last_minute)
        for kind in range(3):
            slot.queries[kind] += counts.queries[kind]
            if slot.queries[kind] < counts.queries[kind]:
                raise ValueError("one client has over 4 billion queries in a day; split the capture")
        return 0

    cdef int resize(self, size_t size) except -1:
        space = _zeroed(size * sizeof(Client))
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
        self.settle_ipv4()
        for i in range(BUCKETS * WAYS):
            if self.recent[i].day:
                self.evict(&self.recent[i])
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
