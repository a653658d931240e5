# cython: boundscheck=False, wraparound=False
"""IPv4 addresses as lines of text, quickly enough to list them all."""

from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcpy

cdef bytes _OCTETS = b"".join([b"%-4b" % (b"%d." % number) for number in range(256)])


def address_lines(const uint32_t[::1] addresses):
    cdef bytearray text = bytearray(16 * addresses.shape[0])
    cdef const char* octets = PyBytes_AS_STRING(_OCTETS)
    cdef char* out = text
    cdef Py_ssize_t at = 0, i
    cdef int place
    cdef uint8_t octet
    for i in range(addresses.shape[0]):
        for place in range(4):
            octet = addresses[i] >> 24 - 8 * place
            memcpy(out + at, octets + 4 * octet, 4)
            at += 2 + (octet > 9) + (octet > 99)
        out[at - 1] = c'\n'
    return out[:at]
