# A probe name is one label under the zone: 80 bits, in 16 characters.
#
#     target address (32) | scan number (16) | MAC of the target under the scan's key (32)
#
# The last two fields are the tag. Only the scanner can check it; the server just passes it on.

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from .base32 cimport digits, put_digits
from .cursor cimport Cursor
from .siphash cimport Key


cdef enum:
    PROBE_DIGITS = 16


cdef struct Probe:
    uint32_t target
    uint64_t tag


cdef class ProbeKey:
    cdef Key key
    cdef readonly uint16_t number

    cdef Probe probe(self, uint32_t target, uint16_t* query_id) noexcept nogil


cdef inline void put_probe(uint8_t* out, Probe probe) noexcept nogil:
    put_digits(out, <uint64_t>probe.target << 8 | probe.tag >> 40, 8)
    put_digits(out + 8, probe.tag, 8)


cdef inline Probe read_probe(Cursor* c) noexcept nogil:
    cdef uint64_t head = digits(c, 8)
    return Probe(head >> 8, (head & 0xFF) << 40 | digits(c, 8))


cdef inline uint32_t final_answer(Probe probe) noexcept nogil:
    # Differs by probe, so that a liar's fixed answer fails. 198.19/16 is never routed (RFC 2544),
    # and unlike private space it passes rebinding filters.
    return 0xC6130000U | probe.tag & 0xFFFF
