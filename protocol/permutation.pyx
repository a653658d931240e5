# cython: boundscheck=False, wraparound=False, initializedcheck=False
"""The order of a scan: a seeded permutation of the allowed addresses, in constant memory.

The N allowed addresses are numbered 0 to N - 1, so an excluded one is never generated. A Feistel
network permutes the numbers below the next power of two. Applying it again until the result is
below N (cycle walking) permutes 0 to N - 1, in under two applications on average. Shard k of n takes
positions k, k + n, k + 2n and so on, so shards are disjoint and any position can be computed alone.
Running the network backwards gives an address's position, so no row is needed to know what was probed.

When addresses are erased, their numbers stay behind as holes, so that every other address keeps its position.

A sample shuffles each /16 by a second network, which gives every address a place. The order then runs over the
sample's places, and not over addresses. See sample.py.
"""

cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

import hashlib

import numpy as np

from .address_set import AddressSet


def _round_keys(text):
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), ">u4")[:ROUNDS].tolist()


@cython.final
cdef class Places:
    """Every address has a place in its own /16, which depends on the address and the seed alone."""

    def __init__(self, seed):
        self.keys = _round_keys(f"sample {seed}")

    cdef uint32_t place(self, uint32_t address) noexcept nogil:
        cdef uint32_t block = address & 0xFFFF0000U, high = address >> 8 & 0xFF, low = address & 0xFF
        cdef int i
        for i in range(0, ROUNDS, 2):
            high ^= _mixed(block ^ low ^ self.keys[i]) >> 8
            low ^= _mixed(block ^ high ^ self.keys[i + 1]) >> 8
        return block | high << 8 | low

    cdef uint32_t address(self, uint32_t place) noexcept nogil:
        cdef uint32_t block = place & 0xFFFF0000U, high = place >> 8 & 0xFF, low = place & 0xFF
        cdef int i
        for i in range(ROUNDS - 2, -1, -2):
            low ^= _mixed(block ^ high ^ self.keys[i + 1]) >> 8
            high ^= _mixed(block ^ low ^ self.keys[i]) >> 8
        return block | high << 8 | low

    def of(self, const uint32_t[::1] addresses):
        result = np.empty(addresses.shape[0], np.uint32)
        cdef uint32_t[::1] out = result
        cdef Py_ssize_t i
        for i in range(addresses.shape[0]):
            out[i] = self.place(addresses[i])
        return result

    def addresses(self, const uint32_t[::1] places):
        result = np.empty(places.shape[0], np.uint32)
        cdef uint32_t[::1] out = result
        cdef Py_ssize_t i
        for i in range(places.shape[0]):
            out[i] = self.address(places[i])
        return result


@cython.final
cdef class Permutation:
    def __init__(self, addresses, seed, shard=1, shards=1, holes=AddressSet(), Places places=None):
        """With `places`, the `addresses` are places too."""
        if not 1 <= shard <= shards:
            raise ValueError("shards count from 1")
        self.places = places
        self.total, self.holes = len(addresses) + len(holes), holes
        if holes:  # ranges are split where their numbers do not run on
            numbers = AddressSet([0], [self.total - 1]) - holes
            ranks = np.union1d(addresses.before(), numbers.before())
            self.firsts, self.lasts = addresses.at(ranks), addresses.at(np.append(ranks, len(addresses))[1:] - 1)
            self.before = numbers.at(ranks)
        else:
            self.firsts, self.lasts = addresses.firsts, addresses.lasts
            self.before = addresses.before().astype(np.uint32)
        self.offset, self.stride = shard - 1, shards
        self.size = len(range(shard - 1, self.total, shards))
        bits = max(2, (int(self.total) - 1).bit_length())
        self.low_bits, self.high_bits = bits // 2, bits - bits // 2
        self.keys = _round_keys(str(seed))

    cdef uint64_t shuffled(self, uint64_t index) noexcept nogil:
        cdef uint32_t low_mask = (1U << self.low_bits) - 1, high_mask = (1U << self.high_bits) - 1
        cdef uint32_t low = index & low_mask, high = index >> self.low_bits
        cdef int i
        for i in range(0, ROUNDS, 2):
            high ^= _mixed(low ^ self.keys[i]) & high_mask
            low ^= _mixed(high ^ self.keys[i + 1]) & low_mask
        return <uint64_t>high << self.low_bits | low

    cdef uint64_t unshuffled(self, uint64_t index) noexcept nogil:
        cdef uint32_t low_mask = (1U << self.low_bits) - 1, high_mask = (1U << self.high_bits) - 1
        cdef uint32_t low = index & low_mask, high = index >> self.low_bits
        cdef int i
        for i in range(ROUNDS - 2, -1, -2):
            low ^= _mixed(high ^ self.keys[i + 1]) & low_mask
            high ^= _mixed(low ^ self.keys[i]) & high_mask
        return <uint64_t>high << self.low_bits | low

    cdef uint32_t address(self, uint64_t position) noexcept nogil:
        cdef uint64_t index = self.shuffled(self.offset + position * self.stride)
        while index >= self.total:
            index = self.shuffled(index)
        cdef Py_ssize_t run = last_at_most(&self.before[0], self.before.shape[0], index)
        if run < 0 or index - self.before[run] > self.lasts[run] - self.firsts[run]:
            return 0
        cdef uint32_t found = self.firsts[run] + (index - self.before[run])
        return found if self.places is None else self.places.address(found)

    def addresses(self, uint64_t start, uint64_t stop):
        """The addresses at this shard's positions from `start` up to `stop`. A hole gives 0.0.0.0."""
        stop = min(stop, self.size)
        result = np.empty(stop - min(start, stop), np.uint32)
        cdef uint32_t[::1] out = result
        cdef Py_ssize_t i
        for i in range(out.shape[0]):
            out[i] = self.address(start + i)
        return result

    def positions(self, const uint32_t[::1] addresses):
        """Where each address stands in this shard's order, or -1 if it is not in the shard."""
        result = np.full(addresses.shape[0], -1, np.int64)
        cdef int64_t[::1] out = result
        cdef Py_ssize_t i, run
        cdef uint32_t own
        for i in range(addresses.shape[0]):
            own = addresses[i] if self.places is None else self.places.place(addresses[i])
            run = last_at_most(&self.firsts[0], self.firsts.shape[0], own)
            if run >= 0 and own <= self.lasts[run]:
                out[i] = self.position(self.before[run] + (own - self.firsts[run]))
        return result

    cdef int64_t position(self, uint64_t number) noexcept nogil:
        cdef uint64_t index = self.unshuffled(number)
        while index >= self.total:
            index = self.unshuffled(index)
        return <int64_t>(index // self.stride) if index % self.stride == self.offset else -1

    def holes_before(self, int64_t stop):
        """How many of this shard's positions before `stop` are holes."""
        cdef int64_t number, count = 0
        for first, last in zip(self.holes.firsts.tolist(), self.holes.lasts.tolist()):
            for number in range(first, last + 1):
                count += 0 <= self.position(number) < stop
        return count


cdef inline uint32_t _mixed(uint32_t value) noexcept nogil:
    # Multiplying by odd constants carries every bit upward, and the shifts bring them back down.
    value *= 0x9E3779B1U
    value = (value ^ value >> 15) * 0x85EBCA6BU
    return value >> 16
