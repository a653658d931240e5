"""The scan's two rate limits, for a sender that is written in Python."""

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport uint32_t

from .pacing cimport SUBNET_SLOTS, Pacer, admit, set_rates


cdef class Rates:
    cdef Pacer pacer

    def __cinit__(self, double rate, double subnet_rate):
        set_rates(&self.pacer, rate, subnet_rate)
        self.pacer.subnet_due = <double*>PyMem_Calloc(SUBNET_SLOTS, sizeof(double))
        if not self.pacer.subnet_due:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self.pacer.subnet_due)

    def wait_for(self, uint32_t address, double now):
        """0 if a packet may leave, which books it; else the seconds to wait."""
        return admit(&self.pacer, address, now)
