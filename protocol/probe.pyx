"""The names and queries of one scan."""

cimport cython
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from .cursor cimport put32
from .siphash cimport siphash, to_key


@cython.final
cdef class ProbeKey:
    def __cinit__(self, bytes secret):
        self.key = to_key(secret)
        self.number = siphash(self.key, NULL, 0) & 0xFFFF

    cdef Probe probe(self, uint32_t target, uint16_t* query_id) noexcept nogil:
        cdef uint8_t[4] address
        put32(address, target)
        cdef uint64_t mac = siphash(self.key, address, 4)
        query_id[0] = mac >> 48
        return Probe(target, <uint64_t>self.number << 32 | mac & 0xFFFFFFFFU)

    def label(self, uint32_t target):
        cdef uint8_t[PROBE_DIGITS] text
        cdef uint16_t query_id
        put_probe(text, self.probe(target, &query_id))
        return text[:PROBE_DIGITS].decode()

    def answer(self, uint32_t target):
        """The address that ends this target's chain."""
        cdef uint16_t query_id
        return final_answer(self.probe(target, &query_id))

    def mark_authentic(self, const uint32_t[::1] targets, const uint64_t[::1] tags, uint8_t[::1] found):
        """Sets `found` wherever the tag is this scan's for the target."""
        cdef uint16_t query_id
        cdef Py_ssize_t i
        for i in range(targets.shape[0]):
            if tags[i] >> 32 == self.number and self.probe(targets[i], &query_id).tag == tags[i]:
                found[i] = True
