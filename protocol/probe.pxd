# A probe name is one label under the zone: 80 bits, in 16 characters.
#
#     target address (32) | scan number (16) | MAC of the target under the scan's key (32)
#
# The last two fields are the tag. Only the scanner can check it; the server just passes it on.
# The MAC's low bits are flipped by the attempt, so that a repeat has a name that no cache holds.

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from .base32 cimport digits, put_digits
from .cursor cimport Cursor
from .siphash cimport Key


cdef enum:
    PROBE_DIGITS = 16
    ATTEMPT_VALUES = 16
    CHECK = ATTEMPT_VALUES - 1  # no probe, but a check of the path, with a serial number for its target
    NOT_OURS = -1


cdef struct Probe:
    uint32_t target
    uint64_t tag


cdef struct Prefix:
    uint32_t network
    uint32_t host_mask


cdef class ProbeKey:
    cdef Key key
    cdef readonly uint16_t number

    cdef Probe probe(self, uint32_t target, int attempt, uint16_t* query_id) noexcept nogil
    cdef int attempt_of(self, Probe probe) noexcept nogil


cdef inline void put_probe(uint8_t* out, Probe probe) noexcept nogil:
    put_digits(out, <uint64_t>probe.target << 8 | probe.tag >> 40, 8)
    put_digits(out + 8, probe.tag, 8)


cdef inline Probe read_probe(Cursor* c) noexcept nogil:
    cdef uint64_t head = digits(c, 8)
    return Probe(head >> 8, (head & 0xFF) << 40 | digits(c, 8))


cdef inline Prefix to_prefix(network) except *:
    return Prefix(int(network.network_address), int(network.hostmask))


cdef inline uint32_t final_answer(Probe probe, Prefix prefix) noexcept nogil:
    # Differs by probe, so that a liar's fixed answer fails.
    return prefix.network | probe.tag & prefix.host_mask
