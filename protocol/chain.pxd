# A challenge is one label under the zone, so that QNAME minimisation has nothing to ask:
#
#     probe (16 characters) | start time (4) | a mark for each requester so far (4 each) | MAC (8)
#
# At those sizes, seven challenges and the answer fit 512 bytes under a short zone.
#
# The MAC also names the challenge: a row keeps the one asked for and the one issued, and the analysis
# follows these links, so a retransmission is a side branch and never a step.

from libc.stdint cimport uint32_t, uint64_t

from .base32 cimport digits
from .cursor cimport Cursor, left
from .probe cimport PROBE_DIGITS, Probe, read_probe
from .rule cimport LONGEST


cdef enum:
    TIME_DIGITS = 4
    MARK_DIGITS = 4
    MARK_MASK = (1 << 5 * MARK_DIGITS) - 1
    MAC_DIGITS = 8
    FIXED_DIGITS = PROBE_DIGITS + TIME_DIGITS + MAC_DIGITS


cdef struct Chain:
    Probe probe
    uint32_t start
    int count
    uint32_t[LONGEST] marks
    uint64_t mac


cdef inline bint read_chain(Cursor label, Chain* chain) noexcept:
    """False unless the label has the shape of a probe or a challenge."""
    cdef int i, rest = <int>left(&label) - FIXED_DIGITS
    chain.probe = read_probe(&label)
    chain.count = 0
    if left(&label):
        if rest <= 0 or rest % MARK_DIGITS or rest > LONGEST * MARK_DIGITS:
            return False
        chain.start = digits(&label, TIME_DIGITS)
        chain.count = rest // MARK_DIGITS
        for i in range(chain.count):
            chain.marks[i] = digits(&label, MARK_DIGITS)
        chain.mac = digits(&label, MAC_DIGITS)
    return not label.failed
