"""The names and queries of one scan."""

cimport cython
from libc.stdint cimport int8_t, uint8_t, uint16_t, uint32_t, uint64_t

from .cursor cimport Cursor, cursor, put32
from .siphash cimport siphash, to_key

from ipaddress import IPv4Network

import numpy as np

# Never routed (RFC 2544), and unlike private space it passes most rebinding filters.
ANSWER_PREFIX = IPv4Network("198.19.0.0/16")

CHECK_ATTEMPT = CHECK
LONGEST_ZONE = 37  # under which an answer of seven challenges fits 512 bytes


@cython.final
cdef class ProbeKey:
    def __cinit__(self, bytes secret):
        self.key = to_key(secret)
        self.number = siphash(self.key, NULL, 0) & 0xFFFF

    cdef Probe probe(self, uint32_t target, int attempt, uint16_t* query_id) noexcept nogil:
        cdef uint8_t[4] address
        put32(address, target)
        cdef uint64_t mac = siphash(self.key, address, 4)
        query_id[0] = mac >> 48 ^ attempt
        return Probe(target, <uint64_t>self.number << 32 | (mac ^ attempt) & 0xFFFFFFFFU)

    cdef int attempt_of(self, Probe probe) noexcept nogil:
        cdef uint16_t query_id
        cdef uint64_t attempt = self.probe(probe.target, 0, &query_id).tag ^ probe.tag
        return <int>attempt if attempt < ATTEMPT_VALUES else NOT_OURS

    def label(self, uint32_t target, int attempt=0):
        """The first label of the probe name."""
        cdef uint8_t[PROBE_DIGITS] text
        cdef uint16_t query_id
        put_probe(text, self.probe(target, attempt, &query_id))
        return text[:PROBE_DIGITS].decode()

    def query_id(self, uint32_t target, int attempt=0):
        cdef uint16_t query_id
        self.probe(target, attempt, &query_id)
        return query_id

    def answer(self, uint32_t target, int attempt=0, prefix=ANSWER_PREFIX):
        """The address that ends this target's chain."""
        cdef uint16_t query_id
        return final_answer(self.probe(target, attempt, &query_id), to_prefix(prefix))

    def attempt(self, uint32_t target, uint64_t tag):
        """The attempt that a name was made for, or -1 if this key did not make it."""
        return self.attempt_of(Probe(target, tag))

    def attempts(self, const uint32_t[::1] targets, const uint64_t[::1] tags):
        """For each name, the attempt that it was made for, or -1 if this key did not make it."""
        result = np.empty(targets.shape[0], np.int8)
        cdef int8_t[::1] out = result
        cdef Py_ssize_t i
        for i in range(targets.shape[0]):
            out[i] = self.attempt_of(Probe(targets[i], tags[i]))
        return result


def probe_in(str label):
    """The target and the tag that a probe's or a challenge's label encodes, under any key; None if it has no such shape."""
    cdef bytes text = label.lower().encode()
    cdef Cursor c = cursor(text, len(text))
    cdef Probe probe = read_probe(&c)
    return None if c.failed else (probe.target, probe.tag)


def target_in(str label):
    return (probe_in(label) or (None,))[0]


def answer_for(uint64_t tag, prefix):
    """The final answer to the names with this tag."""
    return final_answer(Probe(0, tag), to_prefix(prefix))
