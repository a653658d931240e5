"""Sorts what comes back to the scanner, and credits it to the target that its name proves."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t

from ...protocol.cursor cimport Cursor, confined, cursor, left, u8, u32
from ...protocol.layout cimport FLAG_QR, FLAG_TC
from ...protocol.probe cimport Probe, ProbeKey, final_answer, read_probe
from ...protocol.wire cimport Message

from ...protocol.outcomes import Reply

COLUMNS = ("time", "source", "port", "size", "target", "outcome", "rcode", "payload")

cdef enum:
    ABSENT = -1  # the writer stores it as NULL
    KEPT_BYTES = 512

cdef int ANSWER = Reply.ANSWER, CHANGED = Reply.CHANGED, TRUNCATED = Reply.TRUNCATED, EMPTY = Reply.EMPTY
cdef int ERROR = Reply.ERROR, MALFORMED = Reply.MALFORMED, OTHER_SCAN = Reply.OTHER_SCAN, STRAY = Reply.STRAY


@cython.final
cdef class Receiver:
    cdef readonly long received
    cdef readonly long answers
    cdef ProbeKey key
    cdef bytes zone
    cdef list values

    def __init__(self, ProbeKey key not None, bytes zone not None):
        self.key, self.zone, self.values = key, zone, []

    def take(self):
        """The rows since the last call, as one flat list in the order of COLUMNS."""
        values, self.values = self.values, []
        return values

    def receive(self, bytes wire, bytes address not None, port, tcp, now):
        cdef Message reply = Message.__new__(Message, wire)
        cdef Cursor packed = cursor(<const uint8_t*>PyBytes_AS_STRING(address), len(address))
        cdef uint32_t source = u32(&packed)
        cdef int64_t target = ABSENT
        cdef int outcome = self.sort(reply, source, &target)
        self.received += 1
        self.answers += outcome == ANSWER
        self.values.extend((
            now, source, port, len(wire), target, outcome, reply.rcode if reply.m.well_formed else ABSENT,
            "" if outcome == ANSWER else wire[:KEPT_BYTES],
        ))

    cdef int sort(self, Message reply, uint32_t source, int64_t* target) noexcept:
        cdef uint16_t query_id
        cdef int apex = reply.offset_of(self.zone)
        cdef Cursor name = cursor(<const uint8_t*>PyBytes_AS_STRING(reply.name), max(apex, 0))
        cdef Cursor label = confined(&name, u8(&name))
        cdef Probe probe = read_probe(&label)
        cdef bint named = not (label.failed or left(&label) or left(&name))
        if named:
            if self.key.probe(probe.target, &query_id).tag != probe.tag:
                return STRAY if probe.tag >> 32 == self.key.number else OTHER_SCAN
        else:
            # Many servers send errors without the question. The ID then shows whose probe it was.
            probe = self.key.probe(source, &query_id)
            if reply.m.name.at or len(reply.wire) < 2 or reply.m.id != query_id:
                return STRAY
        target[0] = probe.target
        if not reply.m.flags & FLAG_QR:
            return MALFORMED
        if reply.m.flags & 15 or reply.m.high_rcode:
            return ERROR if reply.m.well_formed or not named else MALFORMED
        if named and reply.m.well_formed and reply.m.a_records == 1 and reply.m.first_a == final_answer(probe):
            return ANSWER
        if reply.m.flags & FLAG_TC:
            return TRUNCATED
        if not reply.m.well_formed:
            return MALFORMED
        return CHANGED if reply.m.a_records else EMPTY
